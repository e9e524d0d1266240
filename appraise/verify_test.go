package appraise_test

import (
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

func TestRuntimeJSONIsHashedInCanonicalForm(t *testing.T) {
	m := newMachine(t)
	canonical := []byte(`{"a":{"n":9007199254740992,"z":1},"b":"<&>é"}`)
	sum256, sum384, sum512 := sha256.Sum256(canonical), sha512.Sum384(canonical), sha512.Sum512(canonical)
	policy := compile(`hardware := 2 if input.runtime_data_claims == {"a": {"n": 9007199254740992, "z": 1}, "b": "<&>é"}`)
	for hash, digest := range map[string][]byte{"sha256": sum256[:], "": sum384[:], "sha512": sum512[:]} {
		request := appraise.Request{RuntimeJSON: []byte(` {"b": "<&>\u00e9", "a": {"z": 1.0, "n": 9007199254740993}}`), RuntimeHash: hash}
		result := must(policy.Appraise(t.Context(), m.attest(et.Guest{ReportData: digest}, request), nil))
		if result.Status != appraise.Affirming || len(result.Unchecked) > 0 {
			t.Errorf("%q: got %+v", hash, result)
		}
	}
}

func TestInitDataClaims(t *testing.T) {
	const document = `algorithm = "sha384"
version = "0.1.0"
[data]
"aa.toml" = "[token]\nurl = 'kbs'"
"policy.rego" = 'package agent policy_data := {"containers": []}'
`
	m, digest := newMachine(t), sha512.Sum384([]byte(document))
	for version, condition := range map[string]string{
		"":      `input.init_data_claims == {"aa.toml": {"token": {"url": "kbs"}}, "agent_policy_claims": {"containers": []}}`,
		"v0.16": `startswith(input.init_data_claims["aa.toml"], "[token]")`,
	} {
		attester := m.attest(et.Guest{HostData: digest[:]}, appraise.Request{InitDataTOML: []byte(document), Trustee: version})
		result := must(compile("hardware := 2 if "+condition).Appraise(t.Context(), attester, nil))
		if result.Status != appraise.Affirming || !slices.Equal(result.Unchecked, []string{"freshness"}) {
			t.Errorf("%q: got %+v", version, result)
		}
	}
	_, err := appraise.Verify(m.ctx, appraise.Request{TEE: "snp", Evidence: m.Evidence(et.Guest{HostData: digest[:]}), InitDataTOML: []byte(document + "\n")})
	et.WantRefusal(t, err, evidence.InitDataMismatch)
}

func TestInitDataThatWasNotCheckedIsListed(t *testing.T) {
	request := appraise.Request{TEE: "sample", Evidence: []byte(`{"svn": "1"}`), InitDataDigest: guest.HostData, InsecureAllowSample: true}
	result := must(compile("hardware := 2").Appraise(t.Context(), must(appraise.Verify(t.Context(), request))[0], nil))
	if want := []string{"signature", "freshness", "init-data"}; !slices.Equal(result.Unchecked, want) {
		t.Errorf("got %q, want %q", result.Unchecked, want)
	}
}

func TestATOMLFileInInitDataPastTheLimitStaysText(t *testing.T) {
	var keys strings.Builder
	for n := range 1001 {
		fmt.Fprintf(&keys, "k%d = 1\n", n)
	}
	document := fmt.Appendf(nil, "algorithm = 'sha256'\nversion = '0.1.0'\n[data]\n'aa.toml' = '''%s'''\n", &keys)
	digest := sha256.Sum256(document)
	attester := newMachine(t).attest(et.Guest{HostData: digest[:]}, appraise.Request{InitDataTOML: document})
	policy := compile(`hardware := 2 if startswith(input.init_data_claims["aa.toml"], "k0 = 1")`)
	wantStatus(t, must(policy.Appraise(t.Context(), attester, nil)), appraise.Affirming, "")
}

func TestAnotherRootIsRefused(t *testing.T) {
	m := newMachine(t)
	_, err := appraise.Verify(t.Context(), appraise.Request{TEE: "snp", Evidence: m.Evidence(guest), Certs: m.Roots()})
	et.WantRefusal(t, err, evidence.UntrustedRoot)
}

func TestBadRequestsNameTheirField(t *testing.T) {
	for want, test := range map[string]struct {
		field  string
		change func(*appraise.Request)
	}{
		`did you mean "sample"`:   {"TEE", func(r *appraise.Request) { r.TEE = "smaple" }},
		"unknown Trustee version": {"Trustee", func(r *appraise.Request) { r.Trustee = "v9" }},
		"evidence is empty":       {"Evidence", func(r *appraise.Request) { r.Evidence = nil }},
		"cannot show freshness":   {"RuntimeRaw", func(r *appraise.Request) { r.RuntimeRaw = []byte{} }},
		"not both":                {"RuntimeRaw", func(r *appraise.Request) { r.RuntimeRaw, r.RuntimeJSON = nonce, nonce }},
		"duplicate JSON key":      {"RuntimeJSON", func(r *appraise.Request) { r.RuntimeJSON = []byte(`{"a": 1, "a": 2}`) }},
		"unknown hash":            {"RuntimeHash", func(r *appraise.Request) { r.RuntimeHash = "md5" }},
		"digest is empty":         {"InitDataDigest", func(r *appraise.Request) { r.InitDataDigest = []byte{} }},
		"initdata is empty":       {"InitDataTOML", func(r *appraise.Request) { r.InitDataTOML = []byte{} }},
	} {
		request := appraise.Request{TEE: "sample", Evidence: []byte(`{"svn": "1"}`), InsecureAllowSample: true}
		test.change(&request)
		_, err := appraise.Verify(t.Context(), request)
		et.WantBadInput(t, err, want)
		if failure, ok := errors.AsType[*appraise.RequestError](err); !ok || failure.Field != test.field {
			t.Errorf("%v does not name the field %s", err, test.field)
		}
	}
	_, err := appraise.Verify(t.Context(), appraise.Request{TEE: "sample", Evidence: []byte(`{"svn": "1"}`)})
	et.WantRefusal(t, err, "sample-evidence")
}

func TestBadCollateralIsNotBlamedOnTheEvidence(t *testing.T) {
	intel, revoked := et.NewIntel(t), et.NewIntel(t)
	revoked.Revoked = append(revoked.Revoked, revoked.PCK.Cert)
	ctx := pki.WithTestRoots(t.Context(), intel.Root.Cert, revoked.Root.Cert)
	for _, test := range []struct {
		field                string
		evidence, collateral []byte
	}{
		{"Collateral", intel.Evidence(guest), []byte("{")},
		{"Collateral", intel.Evidence(guest), revoked.Collateral()},
		{"Evidence", revoked.Evidence(guest), revoked.Collateral()},
	} {
		_, err := appraise.Verify(ctx, appraise.Request{TEE: "tdx", Evidence: test.evidence, Collateral: test.collateral})
		if failure, ok := errors.AsType[*appraise.RequestError](err); !ok || failure.Field != test.field {
			t.Errorf("%v does not name the field %s", err, test.field)
		}
	}
}
