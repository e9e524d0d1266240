package cosign

import (
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	protobundle "github.com/sigstore/protobuf-specs/gen/pb-go/bundle/v1"
	"github.com/sigstore/sigstore-go/pkg/sign"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/verify"
)

const (
	text       = "the artifact"
	repository = "https://git.example/team/app"
	commit     = "0123456789abcdef0123456789abcdef01234567"
)

var (
	workflow = testserver.Identity{Subject: repository + "/release.yml@refs/tags/v1", Repository: repository, Commit: commit}
	plain    = &sign.PlainData{Data: []byte(text)}
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func attestation(predicateType, predicate string) sign.Content {
	return &sign.DSSEData{PayloadType: inTotoType, Data: fmt.Appendf(nil,
		`{"_type":"https://in-toto.io/Statement/v1","subject":[{"name":"app","digest":{"sha256":"%x"}}],"predicateType":%q,"predicate":%s}`,
		sha256.Sum256([]byte(text)), predicateType, predicate)}
}

func provenance(repositories ...string) sign.Content {
	var inputs []string
	for _, r := range repositories {
		inputs = append(inputs, fmt.Sprintf(`{"uri":"git+%s@refs/tags/v1","digest":{"gitCommit":%q}}`, r, commit))
	}
	return attestation(slsaV1, `{"buildDefinition":{"resolvedDependencies":[`+strings.Join(inputs, ",")+`]}}`)
}

func newPolicy(t testing.TB, file verify.PolicyFile) Policy {
	t.Helper()
	trust, err := verify.NewPolicy(file, "")
	must(t, err)
	p, err := NewPolicy(trust)
	must(t, err)
	return p
}

// trustedSigners returns a publisher with the workflow's identity and the given keys.
func trustedSigners(keys ...[]byte) verify.PublisherRule {
	rule := verify.PublisherRule{Identities: []verify.IdentityRule{{Issuer: testserver.Issuer, Subject: workflow.Subject}}}
	for _, key := range keys {
		rule.Keys = append(rule.Keys, string(key))
	}
	return rule
}

func trusting(t testing.TB, rootFile string, keys ...[]byte) Policy {
	t.Helper()
	return newPolicy(t, verify.PolicyFile{TrustedRoots: []string{rootFile}, Publishers: []verify.PublisherRule{trustedSigners(keys...)}})
}

func verifyText(data []byte, p Policy) (*Result, error) {
	bundles, err := parseAll(data)
	if err != nil {
		return nil, err
	}
	artifact, err := Hash(strings.NewReader(text), bundles)
	if err != nil {
		return nil, err
	}
	return p.Verify(bundles, artifact)
}

// want checks the reason for a refusal, or with "" that there is none.
func want(t *testing.T, reason string, data []byte, p Policy) *Result {
	t.Helper()
	result, err := verifyText(data, p)
	if fault.Reason(err) != reason || (err == nil) != (reason == "") {
		t.Fatalf("got %q (%v), want %q", fault.Reason(err), err, reason)
	}
	return result
}

func decode(t *testing.T, data []byte) *protobundle.Bundle {
	t.Helper()
	b := new(protobundle.Bundle)
	must(t, protojson.Unmarshal(data, b))
	return b
}

func edited(t *testing.T, data []byte, edit func(*protobundle.Bundle)) []byte {
	t.Helper()
	b := decode(t, data)
	edit(b)
	data, err := protojson.Marshal(b)
	must(t, err)
	return data
}

func TestReportNamesTheChecksThatRan(t *testing.T) {
	t.Parallel()
	s := testserver.Sigstore(t)
	keyless := want(t, "", s.SignAs(t, workflow, plain), trusting(t, s.TrustedRoot))
	if got := strings.Join(keyless.Checks, ", "); got != "artifact, signature, signer, log inclusion, timestamp, certificate, certificate transparency" {
		t.Errorf("checks: %s", got)
	}
	if keyless.Signer.Subject != workflow.Subject || keyless.Time.IsZero() || keyless.Entries[0] != (LogEntry{s.Log.Origin, 0}) {
		t.Errorf("result: %+v", keyless)
	}

	_, otherKey := s.SignWithNewKey(t, plain)
	data, key := s.SignWithNewKey(t, provenance(repository))
	keyed := want(t, "", data, trusting(t, s.TrustedRoot, otherKey, key))
	if got := strings.Join(keyed.Checks, ", "); got != "artifact, signature, signer, log inclusion" {
		t.Errorf("checks: %s", got)
	}
	if !keyed.Time.IsZero() || keyed.PredicateType != slsaV1 || keyed.Source != (Source{}) {
		t.Errorf("result: %+v", keyed)
	}
}

func TestSigners(t *testing.T) {
	t.Parallel()
	s := testserver.Sigstore(t)
	keyed, key := s.SignWithNewKey(t, plain)
	envelope, envelopeKey := s.SignWithNewKey(t, provenance(repository))
	keyless := s.SignAs(t, workflow, plain)
	p := trusting(t, s.TrustedRoot, key)

	want(t, "", keyed, p)
	want(t, reasonSigner, envelope, p)
	want(t, reasonSigner, keyed, trusting(t, s.TrustedRoot, envelopeKey))
	want(t, reasonSigner, keyed, trusting(t, s.TrustedRoot))
	want(t, reasonSigner, s.SignAs(t, testserver.Identity{Subject: "other@example.com"}, plain), p)
	want(t, reasonSigner, s.SignAs(t, testserver.Identity{Subject: workflow.Subject, Issuer: "https://other.test"}, plain), p)
	for source, reason := range map[string]string{repository: "", repository + "-fork": reasonSigner} {
		rule := trustedSigners()
		rule.Identities[0].SourceRepository = source
		want(t, reason, keyless, newPolicy(t, verify.PolicyFile{TrustedRoots: []string{s.TrustedRoot}, Publishers: []verify.PublisherRule{rule}}))
	}

	want(t, reasonCertificate, keyless, trusting(t, testserver.MergeRoots(t, testserver.Fulcio(t).TrustedRoot, s.TSA.TrustedRoot, s.Log.TrustedRoot)))
	want(t, reasonNoTime, keyless, trusting(t, testserver.MergeRoots(t, s.CA.TrustedRoot, s.Log.TrustedRoot)))
	s.TSA.Skew(time.Hour)
	want(t, reasonCertificateTime, s.SignAs(t, workflow, plain), p)

	hinted := edited(t, envelope, func(b *protobundle.Bundle) { b.GetDsseEnvelope().Signatures[0].Keyid = "release key" })
	want(t, "", hinted, trusting(t, s.TrustedRoot, envelopeKey))
	want(t, "", fmt.Appendf(nil, "%s\n%s\n", envelope, keyed), p) // one of several is enough
}

// An honest log takes no bad signature, so this test stands in for one that does.
func TestSignatureIsCheckedWhateverTheLogSays(t *testing.T) {
	t.Parallel()
	s := testserver.Sigstore(t)
	data, p := s.SignAs(t, workflow, provenance(repository)), trusting(t, s.TrustedRoot)
	good, err := Parse(data)
	must(t, err)
	forged, err := Parse(edited(t, data, func(b *protobundle.Bundle) { b.GetDsseEnvelope().Payload = append(b.GetDsseEnvelope().Payload, ' ') }))
	must(t, err)
	subjects, err := forged.subjects()
	must(t, err)
	claims, err := forged.claims(p, subjects[0])
	must(t, err)
	proven, err := good.checkLogs(claims[0], subjects[0], p)
	must(t, err)
	if err := forged.checkSignature(claims[0], subjects[0], proven, new(Result)); fault.Reason(err) != reasonSignature {
		t.Errorf("got %v, want a bad signature", err)
	}
}

func TestVerifyingNeverDials(t *testing.T) {
	s := testserver.Sigstore(t)
	data := s.SignAs(t, workflow, provenance(repository))
	usual := http.DefaultTransport
	defer func() { http.DefaultTransport = usual }()
	http.DefaultTransport = &http.Transport{DialContext: func(_ context.Context, _, address string) (net.Conn, error) {
		t.Errorf("dialed %s", address)
		return nil, net.ErrClosed
	}}
	want(t, "", data, trusting(t, s.TrustedRoot))
	want(t, reasonUnknownLog, data, trusting(t, s.CA.TrustedRoot))
}

func TestEachPublisherHasItsOwnRootsAndThresholds(t *testing.T) {
	t.Parallel()
	s := testserver.Sigstore(t)
	data, key := s.SignWithNewKey(t, plain)
	elsewhere, quorum, twoLogs, good := trustedSigners(key), trustedSigners(key), trustedSigners(key), trustedSigners(key)
	otherLog := testserver.RekorV2(t).TrustedRoot
	elsewhere.TrustedRoots = []string{otherLog}
	quorum.Threshold, twoLogs.LogThreshold, good.Name = new(2), new(2), "good"
	policy := func(rules ...verify.PublisherRule) Policy {
		return newPolicy(t, verify.PolicyFile{TrustedRoots: []string{s.TrustedRoot, otherLog}, Publishers: rules})
	}
	want(t, reasonUnknownLog, data, policy(elsewhere))
	want(t, reasonThreshold, data, policy(quorum))
	twice := edited(t, data, func(b *protobundle.Bundle) {
		b.VerificationMaterial.TlogEntries = append(b.VerificationMaterial.TlogEntries, b.VerificationMaterial.TlogEntries...)
	})
	want(t, reasonLogThreshold, twice, policy(twoLogs))
	if got := want(t, "", data, policy(elsewhere, good)).Publisher; got != "good" {
		t.Errorf("publisher %q", got)
	}
}

func TestArtifacts(t *testing.T) {
	t.Parallel()
	s := testserver.Sigstore(t)
	p := trusting(t, s.TrustedRoot)
	envelope := func(payloadType, format string, args ...any) []byte {
		return s.SignAs(t, workflow, &sign.DSSEData{PayloadType: payloadType, Data: fmt.Appendf(nil, format, args...)})
	}
	const statement = `{"_type":"https://in-toto.io/Statement/v1","subject":[{"digest":{%q:"%x"}}],"predicateType":"a:b"}`
	sum := sha256.Sum256([]byte(text))

	want(t, "", envelope(inTotoType, statement, "sha512", sha512.Sum512([]byte(text))), p)
	want(t, reasonArtifact, envelope(inTotoType, statement, "sha256", sha256.Sum256(nil)), p)
	want(t, reasonArtifact, envelope(inTotoType, statement, "sha3-256", sum), p)
	want(t, reasonPayloadType, envelope("application/json", statement, "sha256", sum), p)
	want(t, reasonPayloadType, envelope(inTotoType, `{"subject":[{"digest":{"sha256":"%x"}}]}`, sum), p)

	other := s.SignAs(t, workflow, &sign.PlainData{Data: []byte("another")})
	want(t, reasonArtifact, other, p)
	want(t, reasonEntryPayload, edited(t, other, func(b *protobundle.Bundle) { b.GetMessageSignature().MessageDigest.Digest = sum[:] }), p)
}

func TestSource(t *testing.T) {
	t.Parallel()
	s := testserver.Sigstore(t)
	const other = "https://git.example/team/other"
	fork, person := workflow, workflow
	fork.Repository = other
	person.Repository, person.Commit = "", ""
	old := attestation(slsaV02, fmt.Sprintf(`{"invocation":{"configSource":{"uri":"git+%s.git@refs/heads/main","digest":{"sha1":%q}}}}`, repository, commit))
	var wg sync.WaitGroup
	defer wg.Wait()
	for name, c := range map[string]struct {
		reason  string
		signer  testserver.Identity
		content sign.Content
		demand  Source
	}{
		"both":                     {"", workflow, provenance(repository, other), Source{repository, commit}},
		"other spelling":           {"", workflow, provenance(repository), Source{"git.example/team/app.git", strings.ToUpper(commit)}},
		"SLSA 0.2":                 {"", workflow, old, Source{repository, commit}},
		"certificate of a person":  {"", person, provenance(repository), Source{repository, commit}},
		"other commit":             {reasonSource, person, provenance(repository), Source{Commit: strings.Repeat("f", 40)}},
		"longer name":              {reasonSource, person, provenance(repository + "-x"), Source{Repository: repository}},
		"only a dependency":        {reasonSource, person, provenance(other, repository), Source{Repository: repository}},
		"no source":                {reasonSource, person, provenance(), Source{Repository: repository}},
		"a fork's build that lies": {reasonSource, fork, provenance(repository), Source{Repository: repository}},
		"plain signature":          {reasonNotProvenance, workflow, plain, Source{Repository: repository}},
		"other predicate":          {reasonNotProvenance, workflow, attestation("https://spdx.dev/Document", "{}"), Source{Commit: commit}},
	} {
		wg.Go(func() { // the log takes a second to answer, however many wait
			t.Run(name, func(t *testing.T) {
				p := trusting(t, s.TrustedRoot)
				p.Source = c.demand
				want(t, c.reason, s.SignAs(t, c.signer, c.content), p)
			})
		})
	}
}

func TestMalformedInput(t *testing.T) {
	t.Parallel()
	for data, words := range map[string]string{
		``:                                  "is empty",
		`[]`:                                "not a Sigstore bundle",
		`{}`:                                "mediaType",
		`{"mediaType":"a","mediaType":"b"}`: "duplicate",
		`{"releasePayload":{}}`:             "rvctl verify",
		`{"attestations":[]}`:               "holds no bundle",
		`{"attestation_bundles":[{"attestations":[{"version":2}]}]}`:                           "PyPI attestation: it has version 2",
		`{"version":1,"verification_material":{}}`:                                             "lacks its certificate",
		`{"attestations":[` + strings.Repeat(`{"bundle":{}},`, maxBundles) + `{"bundle":{}}]}`: "limit of 100",
		`{"base64Signature":""}`:     "old bundle format",
		`{"mediaType":"text/plain"}`: "unsupported media type",
		`{"mediaType":"a","verificationMaterial":{"tlogEntries":[` + strings.Repeat("{},", maxLogEntries) + `{}]}}`: "limit of 32",
	} {
		_, err := parseAll([]byte(data))
		if fault.Status(err) != fault.StatusBadInput || !strings.Contains(err.Error(), words) {
			t.Errorf("%.40s: got %v, want bad input with %q", data, err, words)
		}
	}
}

func FuzzVerify(f *testing.F) {
	s := testserver.Sigstore(f)
	keyed, key := s.SignWithNewKey(f, plain)
	f.Add(keyed)
	f.Add(s.SignAs(f, workflow, provenance(repository)))
	p := trusting(f, s.TrustedRoot, key)
	f.Fuzz(func(t *testing.T, data []byte) {
		result, err := verifyText(data, p)
		if err == nil && (result.Artifact != fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(text))) || result.Entries[0].Log != s.Log.Origin) {
			t.Errorf("verified as %+v", result)
		}
	})
}
