package cosign

import (
	"bytes"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	protobundle "github.com/sigstore/protobuf-specs/gen/pb-go/bundle/v1"
	common "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	trustrootpb "github.com/sigstore/protobuf-specs/gen/pb-go/trustroot/v1"
	"github.com/sigstore/sigstore-go/pkg/sign"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/rekor"
)

func newKey(t *testing.T, algorithm common.PublicKeyDetails) (sign.Keypair, []byte) {
	t.Helper()
	key, err := sign.NewEphemeralKeypair(&sign.EphemeralKeypairOptions{Algorithm: algorithm})
	must(t, err)
	pem, err := key.GetPublicKeyPem()
	must(t, err)
	return key, []byte(pem)
}

// signed has sigstore-go make a bundle.
func signed(t *testing.T, content sign.Content, key sign.Keypair, options sign.BundleOptions) []byte {
	t.Helper()
	b, err := sign.Bundle(content, key, options)
	must(t, err)
	data, err := protojson.Marshal(b)
	must(t, err)
	return data
}

func loggedIn(url string, version uint32) sign.BundleOptions {
	return sign.BundleOptions{TransparencyLogs: []sign.Transparency{sign.NewRekor(&sign.RekorOptions{BaseURL: url, Version: version})}}
}

// testEntries spoils the log entry of a good bundle in each way. logged must
// give a bundle with a real entry.
func testEntries(t *testing.T, rootFile string, content sign.Content, logged func(sign.Content, sign.Keypair) []byte) {
	key, pem := newKey(t, common.PublicKeyDetails_PKIX_ECDSA_P256_SHA_256)
	otherKey, _ := newKey(t, common.PublicKeyDetails_PKIX_ECDSA_P256_SHA_256)
	p := trusting(t, rootFile, pem)
	entryOf := func(content sign.Content, key sign.Keypair) []*rekor.Entry {
		return decode(t, logged(content, key)).GetVerificationMaterial().GetTlogEntries()
	}
	otherPayload, otherSignature, otherSigner := entryOf(provenance("https://other.test"), key), entryOf(content, key), entryOf(content, otherKey)
	good := logged(content, key)
	want(t, "", good, p)
	want(t, reasonUnknownLog, good, trusting(t, testserver.TSA(t).TrustedRoot, pem))

	type material = *protobundle.VerificationMaterial
	for name, c := range map[string]struct {
		reason string
		spoil  func(material, *rekor.Entry)
	}{
		"no entry":        {reasonUnlogged, func(m material, _ *rekor.Entry) { m.TlogEntries = nil }},
		"other payload":   {reasonEntryPayload, func(m material, _ *rekor.Entry) { m.TlogEntries = otherPayload }},
		"other signature": {reasonEntrySignature, func(m material, _ *rekor.Entry) { m.TlogEntries = otherSignature }},
		"other signer":    {reasonEntrySignature, func(m material, _ *rekor.Entry) { m.TlogEntries = otherSigner }},
		"a false second":  {reasonEntryPayload, func(m material, _ *rekor.Entry) { m.TlogEntries = append(m.TlogEntries, otherPayload...) }},
		"no proof":        {"missing-proof", func(_ material, e *rekor.Entry) { e.InclusionProof = nil }},
		"proof's hash":    {"bad-proof", func(_ material, e *rekor.Entry) { e.InclusionProof.Hashes[0][0]++ }},
		"proof's root":    {"bad-proof", func(_ material, e *rekor.Entry) { e.InclusionProof.RootHash[0]++ }},
		"proof's size":    {"bad-proof", func(_ material, e *rekor.Entry) { e.InclusionProof.TreeSize++ }},
		"other body":      {"bad-proof", func(_ material, e *rekor.Entry) { e.CanonicalizedBody = otherPayload[0].CanonicalizedBody }},
	} {
		t.Run(name, func(t *testing.T) {
			want(t, c.reason, edited(t, good, func(b *protobundle.Bundle) {
				b.MediaType = "application/vnd.dev.sigstore.bundle+json;version=0.1" // which sigstore-go asks least of
				c.spoil(b.VerificationMaterial, b.VerificationMaterial.TlogEntries[0])
			}), p)
		})
	}
}

func testBothContents(t *testing.T, rootFile string, options sign.BundleOptions) {
	for name, content := range map[string]sign.Content{"signature": plain, "attestation": provenance(repository)} {
		t.Run(name, func(t *testing.T) {
			testEntries(t, rootFile, content, func(content sign.Content, key sign.Keypair) []byte { return signed(t, content, key, options) })
		})
	}
}

func TestRekorV2(t *testing.T) {
	t.Parallel()
	log := testserver.RekorV2(t)
	testBothContents(t, log.TrustedRoot, loggedIn(log.URL, 2))

	for _, algorithm := range []common.PublicKeyDetails{
		common.PublicKeyDetails_PKIX_ECDSA_P384_SHA_384, common.PublicKeyDetails_PKIX_RSA_PKCS1V15_2048_SHA256, common.PublicKeyDetails_PKIX_ED25519_PH,
	} {
		key, pem := newKey(t, algorithm)
		want(t, "", signed(t, plain, key, loggedIn(log.URL, 2)), trusting(t, log.TrustedRoot, pem))
		want(t, "", signed(t, provenance(repository), key, loggedIn(log.URL, 2)), trusting(t, log.TrustedRoot, pem))
	}
}

func TestRekorV1(t *testing.T) {
	t.Parallel()
	if !testserver.Isolate(t) {
		return
	}
	log, ca := testserver.RekorV1(t), testserver.Fulcio(t)
	options := loggedIn(log.URL, 1)
	key, pem := newKey(t, common.PublicKeyDetails_PKIX_ED25519)
	want(t, "", signed(t, provenance(repository), key, options), trusting(t, log.TrustedRoot, pem))
	log.AddShard(t)
	testBothContents(t, log.TrustedRoot, options)

	// The entry's signed time stands in for a timestamp, and nothing else does.
	key, _ = newKey(t, common.PublicKeyDetails_PKIX_ECDSA_P256_SHA_256)
	options.CertificateProvider = sign.NewFulcio(&sign.FulcioOptions{BaseURL: ca.URL})
	options.CertificateProviderOptions = &sign.CertificateProviderOptions{IDToken: ca.Token(t, workflow)}
	keyless, p := signed(t, plain, key, options), trusting(t, testserver.MergeRoots(t, log.TrustedRoot, ca.TrustedRoot))
	want(t, "", keyless, p)
	want(t, reasonNoTime, edited(t, keyless, func(b *protobundle.Bundle) { b.VerificationMaterial.TlogEntries[0].InclusionPromise = nil }), p)

	// A second certificate for the same key was never logged.
	second := decode(t, signed(t, plain, key, options)).GetVerificationMaterial().GetContent()
	want(t, reasonEntryKey, edited(t, keyless, func(b *protobundle.Bundle) { b.VerificationMaterial.Content = second }), p)
}

// sigstore-go can neither make nor load these entries.
func TestDSSEEntriesOfOldRekorV2(t *testing.T) {
	t.Parallel()
	log := testserver.RekorV2Old(t)
	testEntries(t, log.TrustedRoot, provenance(repository), func(content sign.Content, key sign.Keypair) []byte {
		return edited(t, signed(t, content, key, sign.BundleOptions{}), func(b *protobundle.Bundle) {
			der, err := x509.MarshalPKIXPublicKey(key.GetPublicKey())
			must(t, err)
			rawBytes, err := json.Marshal(der)
			must(t, err)
			request := fmt.Appendf(nil, `{"dsseRequestV002":{"envelope":%s,"verifiers":[{"publicKey":{"rawBytes":%s},"keyDetails":"PKIX_ECDSA_P256_SHA_256"}]}}`,
				protojson.Format(b.GetDsseEnvelope()), rawBytes)
			resp, err := http.Post(log.URL+"/api/v2/log/entries", "application/json", bytes.NewReader(request))
			must(t, err)
			defer resp.Body.Close()
			reply, err := io.ReadAll(resp.Body)
			must(t, err)
			entry := new(rekor.Entry)
			must(t, protojson.Unmarshal(reply, entry))
			b.VerificationMaterial.TlogEntries = []*rekor.Entry{entry}
		})
	})
}

func TestLogKeyValidity(t *testing.T) {
	t.Parallel()
	s := testserver.Sigstore(t)
	stamped := s.SignAs(t, workflow, plain)
	timeless, key := s.SignWithNewKey(t, plain)
	validFor := func(from, until time.Duration) Policy {
		data, err := os.ReadFile(s.TrustedRoot)
		must(t, err)
		trusted := new(trustrootpb.TrustedRoot)
		must(t, protojson.Unmarshal(data, trusted))
		trusted.Tlogs[0].PublicKey.ValidFor = &common.TimeRange{Start: timestamppb.New(time.Now().Add(from)), End: timestamppb.New(time.Now().Add(until))}
		path := filepath.Join(t.TempDir(), "root.json")
		must(t, os.WriteFile(path, []byte(protojson.Format(trusted)), 0o600))
		return trusting(t, path, key)
	}
	for _, data := range [][]byte{stamped, timeless} {
		want(t, "", data, validFor(-time.Hour, time.Hour))
		want(t, "log-key-validity", data, validFor(-2*time.Hour, -time.Hour))
		want(t, "log-key-validity", data, validFor(time.Hour, 2*time.Hour))
	}
	retired := validFor(-time.Hour, time.Hour)
	retired.At = time.Now().Add(2 * time.Hour)
	want(t, "", stamped, retired)
	want(t, "log-key-validity", timeless, retired)
}
