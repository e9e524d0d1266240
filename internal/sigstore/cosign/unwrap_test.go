package cosign

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	protobundle "github.com/sigstore/protobuf-specs/gen/pb-go/bundle/v1"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/verify"
)

func TestWrappedBundlesGetEveryCheck(t *testing.T) {
	t.Parallel()
	s := testserver.Sigstore(t)
	policy := trusting(t, s.TrustedRoot)
	good := s.SignAs(t, workflow, provenance(repository))
	unlogged := edited(t, good, func(b *protobundle.Bundle) { b.VerificationMaterial.TlogEntries = nil })

	npm := `{"attestations":[{"predicateType":"unsigned","bundle":%s},{"bundle":%s}]}`
	if result := want(t, "", fmt.Appendf(nil, npm, unlogged, good), policy); result.PredicateType != slsaV1 {
		t.Errorf("the predicate type is %q", result.PredicateType)
	}
	want(t, reasonUnlogged, fmt.Appendf(nil, npm, unlogged, unlogged), policy)

	// PEP 740 has no place for the timestamp that this log needs, so the checks end there.
	for reason, data := range map[string][]byte{reasonNoTime: good, reasonUnlogged: unlogged} {
		one := asPyPI(t, decode(t, data))
		want(t, reason, one, policy)
		want(t, reason, fmt.Appendf(nil, `{"version":1,"attestation_bundles":[{"publisher":{},"attestations":[%s]}]}`, one), policy)
	}

	// PyPI's library has a member for it.
	b := decode(t, good)
	stamp := b.GetVerificationMaterial().GetTimestampVerificationData().GetRfc3161Timestamps()[0].GetSignedTimestamp()
	member := fmt.Sprintf(`"timestamps":[%q],"certificate"`, base64.StdEncoding.EncodeToString(stamp))
	want(t, "", []byte(strings.Replace(string(asPyPI(t, b)), `"certificate"`, member, 1)), policy)
}

func TestPyPIFormOfAPublicBundleVerifies(t *testing.T) {
	t.Parallel()
	dir := testkit.Data(t, "sigstore-conformance")
	b := decode(t, testkit.Must(os.ReadFile(filepath.Join(dir, "happy-path-intoto-in-dsse-v3", "bundle.sigstore.json"))))
	policy := newPolicy(t, verify.PolicyFile{
		TrustedRoots: []string{filepath.Join(dir, "production_trusted_root.json")},
		Publishers: []verify.PublisherRule{{Identities: []verify.IdentityRule{
			{Issuer: "https://token.actions.githubusercontent.com", SubjectRegexp: `https://github\.com/sigstore-conformance/.*`},
		}}},
	})
	bundles := testkit.Must(parseAll(asPyPI(t, b)))
	_, err := policy.Verify(bundles, testkit.Must(HashFile(t.Context(), filepath.Join(dir, "a.txt"), bundles)))
	must(t, err)
}

func asPyPI(t *testing.T, b *protobundle.Bundle) []byte {
	t.Helper()
	var entries []string
	for _, entry := range b.GetVerificationMaterial().GetTlogEntries() {
		data, err := protojson.Marshal(entry)
		must(t, err)
		entries = append(entries, string(data))
	}
	encode, envelope := base64.StdEncoding.EncodeToString, b.GetDsseEnvelope()
	return fmt.Appendf(nil, `{"version":1,"verification_material":{"certificate":%q,"transparency_entries":[%s]},"envelope":{"statement":%q,"signature":%q}}`,
		encode(b.GetVerificationMaterial().GetCertificate().GetRawBytes()), strings.Join(entries, ","),
		encode(envelope.GetPayload()), encode(envelope.GetSignatures()[0].GetSig()))
}

func TestBareEnvelopeHasNoLogEntry(t *testing.T) {
	t.Parallel()
	want(t, reasonUnlogged, []byte(`{"payloadType":"t","payload":"e30=","signatures":[{"sig":"AA==","cert":""}]}`), Policy{})
}

func TestFenceAroundABundleIsNamed(t *testing.T) {
	t.Parallel()
	if _, err := parseAll([]byte("```json\n{}\n```\n")); err == nil || !strings.Contains(err.Error(), "Markdown fence") {
		t.Errorf("got %v", err)
	}
}
