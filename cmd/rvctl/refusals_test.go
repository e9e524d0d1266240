package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	rekorpb "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"
	"github.com/sigstore/sigstore-go/pkg/sign"

	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
)

// A format is one way to sign and log, on real servers.
type format struct {
	logURL, root string
	dsseEntries  bool
	slsa         bool
	keyless      *testserver.Instance
	withoutTSA   bool
}

func TestRefusalsOnRekorV2(t *testing.T) {
	t.Parallel()
	sigstore, old := testserver.Sigstore(t), testserver.RekorV2Old(t)
	runRefusals(t, map[string]format{
		"hashedrekord": {logURL: sigstore.Log.URL, root: sigstore.Log.TrustedRoot},
		"dsse":         {logURL: old.URL, root: old.TrustedRoot, dsseEntries: true},
		"slsa":         {logURL: old.URL, root: old.TrustedRoot, dsseEntries: true, slsa: true},
		"keyless":      {logURL: sigstore.Log.URL, root: sigstore.TrustedRoot, keyless: sigstore},
	})
}

func TestRefusalsOnRekorV1(t *testing.T) {
	t.Parallel()
	if !testserver.Isolate(t) {
		return
	}
	log, ca := testserver.RekorV1(t), testserver.Fulcio(t)
	runRefusals(t, map[string]format{
		"dsse": {logURL: log.URL, root: log.TrustedRoot},
		"slsa": {logURL: log.URL, root: log.TrustedRoot, slsa: true},
		"keyless": {
			logURL: log.URL, root: testserver.MergeRoots(t, log.TrustedRoot, ca.TrustedRoot),
			keyless: &testserver.Instance{CA: ca}, withoutTSA: true,
		},
	})
	t.Run("index", func(t *testing.T) { testSLSAThroughTheIndex(t, log) })
}

type testSigner struct {
	*sign.EphemeralKeypair
	certificate []byte
}

func (f format) newSigner(t *testing.T, subject string) testSigner {
	t.Helper()
	s := testSigner{EphemeralKeypair: orFatal(sign.NewEphemeralKeypair(nil))(t)}
	if f.keyless != nil {
		token := f.keyless.CA.Token(t, testserver.Identity{Subject: subject})
		s.certificate = orFatal(sign.NewFulcio(&sign.FulcioOptions{BaseURL: f.keyless.CA.URL}).
			GetCertificate(t.Context(), s, &sign.CertificateProviderOptions{IDToken: token}))(t)
	}
	return s
}

// publish signs and logs. Each signature is another, even of the same payload.
func (f format) publish(t *testing.T, s testSigner, payloadType string, payload []byte) *manifest.Bundle {
	t.Helper()
	signed, _, err := s.SignData(t.Context(), pki.NewMessage(payloadType, payload).Bytes())
	if err != nil {
		t.Fatal(err)
	}
	signature := &manifest.Signature{Bytes: signed, Certificate: s.certificate}
	if f.keyless != nil && !f.withoutTSA {
		authority := sign.NewTimestampAuthority(&sign.TimestampAuthorityOptions{URL: f.keyless.TSA.URL})
		signature.Timestamps = [][]byte{orFatal(authority.GetTimestamp(t.Context(), signed))(t)}
	}
	log := orFatal(rekor.NewWriter(t.Context(), rekor.Server{URL: f.logURL}))(t)
	signature.Entries = []*rekor.Entry{orFatal(log.Append(t.Context(), rekor.Submission{
		PayloadType: payloadType, Payload: payload, Signature: signed, Key: s.GetPublicKey(), Certificate: s.certificate, PreferDSSE: f.dsseEntries,
	}))(t)}
	return &manifest.Bundle{PayloadType: payloadType, Payload: payload, Signatures: []*manifest.Signature{signature}}
}

func (f format) payload(name, version, content string) (payloadType string, payload []byte) {
	if f.slsa {
		return manifest.StatementType, slsaStatement(name, version, content)
	}
	return manifest.ReleaseType, testbundle.Release(manifest.Release{ID: name, Version: version}, map[string]string{name: content}).Payload
}

func slsaStatement(name, version, content string) []byte {
	return fmt.Appendf(nil, `{"_type":"https://in-toto.io/Statement/v0.1","predicateType":"https://slsa.dev/provenance/v1",`+
		`"subject":[{"name":%q,"digest":{"sha256":%q}},{"name":"artifact-index-hash","digest":{"sha256":%q}}],`+
		`"predicate":{"invocation":{"environment":{"artifactVersion":%q,"artifactType":"binary"}}}}`,
		name, testbundle.Digest(content), testbundle.Digest(name+version), version)
}

// A refusalKit has what each case of the table starts from.
type refusalKit struct {
	*testing.T
	format
	trusted, stranger testSigner
	good, other       *manifest.Bundle
}

func (k refusalKit) release(s testSigner, name, version, content string) *manifest.Bundle {
	payloadType, payload := k.payload(name, version, content)
	return k.publish(k.T, s, payloadType, payload)
}

// edited returns the good bundle's file after an edit of the bundle.
func (k refusalKit) edited(edit func(b *manifest.Bundle, entry *rekor.Entry)) []byte {
	b := orFatal(manifest.ParseBundle(testbundle.File(k.good)))(k.T)
	edit(b, b.Entries()[0])
	return testbundle.File(b)
}

func (k refusalKit) withEntryOf(donor *manifest.Bundle) []byte {
	return k.edited(func(b *manifest.Bundle, _ *rekor.Entry) { b.Signatures[0].Entries = donor.Entries() })
}

func (k refusalKit) withCheckpoint(edit func(text string) string) []byte {
	return k.edited(func(_ *manifest.Bundle, e *rekor.Entry) {
		e.InclusionProof.Checkpoint.Envelope = edit(e.InclusionProof.Checkpoint.Envelope)
	})
}

// withMembers returns the good bundle's file with more members after its own, or in their place.
func (k refusalKit) withMembers(members map[string][]byte) []byte {
	var file map[string]json.RawMessage
	if err := json.Unmarshal(testbundle.File(k.good), &file); err != nil {
		k.Fatal(err)
	}
	for name, value := range members {
		file[name] = value
	}
	return orFatal(json.Marshal(file))(k.T)
}

const (
	allowUnsigned = "--insecure-allow-unsigned"
	allowUnlogged = "--insecure-allow-unlogged"
)

var refusals = []struct {
	name string
	// reason is that of a refusal, or else text in the message of exit status 2.
	reason     string
	malformed  bool
	admittedBy string
	applies    func(format) bool
	file       func(k refusalKit) []byte
}{
	{name: "edited releasePayload", reason: "payload-mismatch", file: func(k refusalKit) []byte {
		return k.withMembers(map[string][]byte{"releasePayload": k.other.Payload})
	}},
	{name: "edited releasePayload behind a good copy", reason: "payload-mismatch", file: func(k refusalKit) []byte {
		return k.withMembers(map[string][]byte{"releasePayload": k.other.Payload, "releasepayload": k.good.Payload})
	}},
	{name: "second envelope", reason: "envelope-mismatch", file: func(k refusalKit) []byte {
		return k.withMembers(map[string][]byte{"sourceBundle": fmt.Appendf(nil, `{"dsseEnvelope":%s}`, orFatal(k.other.MarshalEnvelope())(k.T))})
	}},
	{name: "edited payload", reason: "bad-signature", file: func(k refusalKit) []byte {
		return k.edited(func(b *manifest.Bundle, _ *rekor.Entry) { b.Payload = k.other.Payload })
	}},
	{name: "other payload type", reason: "payload-type", file: func(k refusalKit) []byte {
		return testbundle.File(k.publish(k.T, k.trusted, "application/json", k.good.Payload))
	}},
	{name: "other predicate type", reason: "payload-type", applies: isSLSA, file: func(k refusalKit) []byte {
		sbom := bytes.Replace(k.good.Payload, []byte("slsa.dev/provenance"), []byte("spdx.dev/Document"), 1)
		return testbundle.File(k.publish(k.T, k.trusted, k.good.PayloadType, sbom))
	}},
	{name: "untrusted signer", reason: "untrusted-signer", file: func(k refusalKit) []byte {
		return testbundle.File(k.release(k.stranger, "app", "2", "good"))
	}},
	{name: "unknown log", reason: "unknown-log", file: func(k refusalKit) []byte {
		return k.edited(func(b *manifest.Bundle, e *rekor.Entry) {
			b.Signatures[0].Entries[0] = testbundle.NewLog("stranger.test").Append(e.GetCanonicalizedBody())
		})
	}},
	{name: "entry for another payload", reason: "entry-payload", file: func(k refusalKit) []byte { return k.withEntryOf(k.other) }},
	{name: "entry for another signature", reason: "entry-signature", file: func(k refusalKit) []byte {
		return k.withEntryOf(k.release(k.trusted, "app", "2", "good"))
	}},
	{name: "entry for another key", reason: "entry-key", file: func(k refusalKit) []byte {
		return k.withEntryOf(k.release(k.stranger, "app", "2", "good"))
	}},
	{name: "missing proof", reason: "missing-proof", file: func(k refusalKit) []byte {
		return k.edited(func(_ *manifest.Bundle, e *rekor.Entry) { e.InclusionProof = nil })
	}},
	{name: "altered proof", reason: "bad-proof", file: func(k refusalKit) []byte {
		return k.edited(func(_ *manifest.Bundle, e *rekor.Entry) { e.InclusionProof.Hashes[0][0] ^= 1 })
	}},
	{name: "altered root in the proof", reason: "bad-proof", file: func(k refusalKit) []byte {
		return k.edited(func(_ *manifest.Bundle, e *rekor.Entry) { e.InclusionProof.RootHash[0] ^= 1 })
	}},
	{name: "altered checkpoint", reason: "bad-checkpoint", file: func(k refusalKit) []byte {
		return k.withCheckpoint(func(text string) string { return strings.Replace(text, "\n", "\n1", 1) })
	}},
	{name: "unsigned checkpoint", reason: "unsigned-checkpoint", file: func(k refusalKit) []byte {
		return k.withCheckpoint(func(text string) string {
			body, _, _ := strings.Cut(text, "—")
			return body
		})
	}},
	{name: "checkpoint signed by a stranger", reason: "unsigned-checkpoint", file: func(k refusalKit) []byte {
		stranger := testbundle.NewLog("stranger.test").Append(nil).InclusionProof.Checkpoint.Envelope
		return k.withCheckpoint(func(text string) string {
			body, _, _ := strings.Cut(text, "—")
			_, signature, _ := strings.Cut(stranger, "\n\n")
			return body + signature
		})
	}},
	{name: "altered time", reason: "bad-entry-timestamp", file: func(k refusalKit) []byte {
		return k.edited(func(_ *manifest.Bundle, e *rekor.Entry) {
			e.IntegratedTime--
			if e.InclusionPromise == nil { // v2 signs no time, and must not be given one
				e.InclusionPromise = &rekorpb.InclusionPromise{SignedEntryTimestamp: k.good.Signatures[0].Bytes}
			}
		})
	}},
	{name: "name outside the publisher's", reason: "name-not-allowed", file: func(k refusalKit) []byte {
		return testbundle.File(k.release(k.trusted, "pcr08", "2", "good"))
	}},
	{name: "no signature", reason: "no-signature", admittedBy: allowUnsigned, file: func(k refusalKit) []byte {
		return k.edited(func(b *manifest.Bundle, _ *rekor.Entry) { b.Signatures = nil })
	}},
	{name: "no log entry", reason: "no-log-entry", admittedBy: allowUnlogged, applies: hasOwnTime, file: func(k refusalKit) []byte {
		return k.edited(func(b *manifest.Bundle, _ *rekor.Entry) { b.Signatures[0].Entries = nil })
	}},
	{name: "expired", reason: "expired", applies: isManifest, file: func(k refusalKit) []byte {
		expired := testbundle.Release(manifest.Release{ID: "app", Version: "2", Expires: time.Now().Add(-time.Minute)}, map[string]string{"app": "good"})
		return testbundle.File(k.publish(k.T, k.trusted, expired.PayloadType, expired.Payload))
	}},
	{name: "certificate from another authority", reason: "untrusted-certificate", applies: isKeyless, file: func(k refusalKit) []byte {
		forger := format{keyless: &testserver.Instance{CA: testserver.Fulcio(k.T)}}
		return testbundle.File(k.release(forger.newSigner(k.T, "ci@example.test"), "app", "2", "good"))
	}},
	{name: "no proof of when the certificate signed", reason: "no-timestamp", applies: isKeyless, file: func(k refusalKit) []byte {
		return k.edited(func(b *manifest.Bundle, e *rekor.Entry) { b.Signatures[0].Timestamps, e.InclusionPromise = nil, nil })
	}},
	{name: "timestamp of another signature", reason: "no-timestamp", applies: hasTSA, file: func(k refusalKit) []byte {
		return k.edited(func(b *manifest.Bundle, _ *rekor.Entry) {
			b.Signatures[0].Timestamps = k.other.Signatures[0].Timestamps
		})
	}},
	{name: "signed after the certificate", reason: "certificate-time", applies: hasTSA, file: func(k refusalKit) []byte { return k.skewed(time.Hour) }},
	{name: "signed before the certificate", reason: "certificate-time", applies: hasTSA, file: func(k refusalKit) []byte { return k.skewed(-20 * time.Minute) }},

	{name: "duplicate key", reason: "duplicate JSON key", malformed: true, file: func(k refusalKit) []byte {
		return bytes.Replace(testbundle.File(k.good), []byte("{"), []byte(`{"sigstoreBundles":[],`), 1)
	}},
	{name: "wrong digest length", reason: "wrong digest length", malformed: true, file: func(k refusalKit) []byte {
		digest := testbundle.Digest("good")
		return testbundle.File(k.publish(k.T, k.trusted, k.good.PayloadType, bytes.Replace(k.good.Payload, []byte(digest), []byte(digest[2:]), 1)))
	}},
	{name: "past a limit", reason: "limit of 64 levels", malformed: true, file: func(k refusalKit) []byte {
		return k.withMembers(map[string][]byte{"x": []byte(strings.Repeat("[", 64) + strings.Repeat("]", 64))})
	}},
}

func isSLSA(f format) bool     { return f.slsa }
func isManifest(f format) bool { return !f.slsa }
func isKeyless(f format) bool  { return f.keyless != nil }
func hasTSA(f format) bool     { return f.keyless != nil && !f.withoutTSA }
func hasOwnTime(f format) bool { return !f.withoutTSA }

func (k refusalKit) skewed(d time.Duration) []byte {
	k.keyless.TSA.Skew(d)
	defer k.keyless.TSA.Skew(0)
	return testbundle.File(k.release(k.trusted, "app", "2", "good"))
}

func runRefusals(t *testing.T, formats map[string]format) {
	for name, f := range formats {
		t.Run(name, func(t *testing.T) {
			k := refusalKit{T: t, format: f, trusted: f.newSigner(t, "ci@example.test"), stranger: f.newSigner(t, "stranger@example.test")}
			first := k.release(k.trusted, "app", "1", "first")
			k.good, k.other = k.release(k.trusted, "app", "2", "good"), k.release(k.trusted, "app", "2", "other")

			signer := fmt.Sprintf("keys: [%q]", orFatal(k.trusted.GetPublicKeyPem())(t))
			if f.keyless != nil {
				signer = fmt.Sprintf("identities: [{issuer: %q, subject: ci@example.test}]", testserver.Issuer)
			}
			u := newUser(t)
			u.write("home/trust.yaml", fmt.Sprintf(`{trustedRoots: [%q], publishers: [{name: p, names: ["*app"], %s}]}`, f.root, signer))
			u.write("first.json", string(testbundle.File(first)))
			u.write("good.json", string(testbundle.File(k.good)))
			u.succeeds("import", "first.json")
			stored := func() []byte { return orFatal(os.ReadFile(filepath.Join(u.dir, "home", "store.db")))(t) }
			before := stored()

			for _, c := range refusals {
				if c.applies != nil && !c.applies(f) {
					continue
				}
				t.Run(c.name, func(t *testing.T) {
					k, u := k, u
					k.T, u.t = t, t
					u.write("bad.json", string(c.file(k)))
					// The good bundle comes first, to show that an import is all or nothing.
					args := []string{"import", "good.json", "bad.json"}
					for _, flag := range []string{allowUnsigned, allowUnlogged} {
						if flag != c.admittedBy {
							args = append(args, flag)
						}
					}
					if c.malformed {
						u.rejects(c.reason, args...)
					} else {
						u.refuses(c.reason, args...)
					}
					if !bytes.Equal(stored(), before) {
						t.Error("the store has changed")
					}
					if c.admittedBy != "" {
						u.succeeds("import", "bad.json", c.admittedBy, "--store", c.reason+".db")
						if listing := u.succeeds("values", "list", "--store", c.reason+".db"); !strings.Contains(listing, "insecure") {
							t.Errorf("the value is not marked:\n%s", listing)
						}
					}
				})
			}
			u.succeeds("import", "good.json")
		})
	}
}
