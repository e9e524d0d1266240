package verify_test

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sigstore/sigstore-go/pkg/root"
	"github.com/sigstore/sigstore-go/pkg/sign"

	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

const ci, qa = "ci@example.test", "qa@example.test"

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// authorities certify and stamp signatures, which go into logA unchecked.
type authorities struct {
	t   *testing.T
	ca  *testserver.CertificateAuthority
	tsa *testserver.TimestampAuthority
}

func newAuthorities(t *testing.T) authorities {
	return authorities{t, testserver.Fulcio(t), testserver.TSA(t)}
}

func (a authorities) certify(key sign.Keypair, id testserver.Identity) []byte {
	fulcio := sign.NewFulcio(&sign.FulcioOptions{BaseURL: a.ca.URL})
	return must(fulcio.GetCertificate(a.t.Context(), key, &sign.CertificateProviderOptions{IDToken: a.ca.Token(a.t, id)}))
}

func (a authorities) stamp(s *manifest.Signature) {
	tsa := sign.NewTimestampAuthority(&sign.TimestampAuthorityOptions{URL: a.tsa.URL})
	s.Timestamps = [][]byte{must(tsa.GetTimestamp(a.t.Context(), s.Bytes))}
}

// signWith signs app with key, and puts one certificate in the bundle and one in the log.
func (a authorities) signWith(key sign.Keypair, inBundle, inLog []byte) *manifest.Signature {
	message := pki.NewMessage(app.PayloadType, app.Payload).Bytes()
	signed, _, err := key.SignData(a.t.Context(), message)
	if err != nil {
		a.t.Fatal(err)
	}
	s := &manifest.Signature{Bytes: signed, Certificate: inBundle}
	a.stamp(s)
	digest, b64 := sha256.Sum256(message), base64.StdEncoding.EncodeToString
	s.Entries = append(s.Entries, logA.Append(fmt.Appendf(nil,
		`{"apiVersion":"0.0.2","kind":"hashedrekord","spec":{"hashedRekordV002":{"data":{"algorithm":"SHA2_256","digest":%q},`+
			`"signature":{"content":%q,"verifier":{"x509Certificate":{"rawBytes":%q}}}}}}`, b64(digest[:]), b64(signed), b64(inLog))))
	return s
}

func (a authorities) sign(id testserver.Identity) *manifest.Signature {
	key := must(sign.NewEphemeralKeypair(nil))
	certificate := a.certify(key, id)
	return a.signWith(key, certificate, certificate)
}

func appWith(signatures ...*manifest.Signature) *manifest.Bundle {
	return &manifest.Bundle{PayloadType: app.PayloadType, Payload: app.Payload, Signatures: signatures}
}

func TestKeylessSigners(t *testing.T) {
	a := newAuthorities(t)
	as := func(subject string) *manifest.Signature { return a.sign(testserver.Identity{Subject: subject}) }
	exact := func(subject string) verify.IdentityRule {
		return verify.IdentityRule{Issuer: testserver.Issuer, Subject: subject}
	}
	anyone := verify.IdentityRule{Issuer: testserver.Issuer, SubjectRegexp: `.*@example\.test`}
	all := func(identities ...verify.IdentityRule) verify.PublisherRule {
		return verify.PublisherRule{Identities: identities, Threshold: new(len(identities))}
	}
	key, thief := must(sign.NewEphemeralKeypair(nil)), must(sign.NewEphemeralKeypair(nil))
	ofCI, ofQA := a.certify(key, testserver.Identity{Subject: ci}), a.certify(key, testserver.Identity{Subject: qa})

	for name, c := range map[string]struct {
		rule   verify.PublisherRule
		bundle *manifest.Bundle
		reason string
	}{
		"the identity":                     {all(exact(ci)), appWith(as(ci)), ""},
		"its subject at another issuer":    {all(exact(ci)), appWith(a.sign(testserver.Identity{Subject: ci, Issuer: "https://other.test"})), "untrusted-signer"},
		"its certificate with another key": {all(exact(ci)), appWith(a.signWith(thief, ofCI, ofCI)), "bad-signature"},
		"logged under another certificate": {all(exact(ci)), appWith(a.signWith(key, ofCI, ofQA)), "entry-key"},
		"two identities":                   {all(exact(ci), exact(qa)), appWith(as(ci), as(qa)), ""},
		"one identity twice":               {all(exact(ci), exact(qa)), appWith(as(ci), as(ci)), "threshold"},
		"one identity fits two entries":    {all(anyone, exact(ci)), appWith(as(ci), as(ci)), "threshold"},
		"two identities fit one pattern":   {all(anyone, exact(ci)), appWith(as(qa), as("dev@example.test")), "threshold"},
		"the first gives up the pattern":   {all(anyone, exact(ci)), appWith(as(ci), as(qa)), ""},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := newPolicy(t, []string{logA.Root(), a.ca.TrustedRoot, a.tsa.TrustedRoot}, c.rule).Verify(c.bundle, verify.Options{})
			wantReason(t, err, c.reason)
		})
	}
}

func TestCertificateInNoTrustedCTLog(t *testing.T) {
	a := newAuthorities(t)
	issuing, other := must(root.NewTrustedRootFromPath(a.ca.TrustedRoot)), must(root.NewTrustedRootFromPath(testserver.Fulcio(t).TrustedRoot))
	mixed := must(root.NewTrustedRoot(root.TrustedRootMediaType01, issuing.FulcioCertificateAuthorities(), other.CTLogs(), nil, nil))
	policy := newPolicy(t, []string{logA.Root(), a.tsa.TrustedRoot, string(must(mixed.MarshalJSON()))},
		verify.PublisherRule{Identities: []verify.IdentityRule{{Issuer: testserver.Issuer, Subject: ci}}})
	_, err := policy.Verify(appWith(a.sign(testserver.Identity{Subject: ci})), verify.Options{})
	wantReason(t, err, "untrusted-certificate")
	wantText(t, err, "certificate transparency")
}

func TestLogKeyValidityAtTheTimestamp(t *testing.T) {
	a, bundle, now := newAuthorities(t), alice.Sign(app, logA), time.Now()
	a.stamp(bundle.Signatures[0])
	for _, c := range []struct {
		start, end, at time.Duration
		reason         string
	}{
		{-time.Hour, time.Hour, 2 * time.Hour, ""},
		{-3 * time.Hour, -time.Hour, -2 * time.Hour, "log-key-validity"},
		{time.Hour, 3 * time.Hour, 2 * time.Hour, "log-key-validity"},
	} {
		logRoot := logA.RootValid(fmt.Sprintf(`"start":%q,"end":%q`, now.Add(c.start).Format(time.RFC3339), now.Add(c.end).Format(time.RFC3339)))
		policy := newPolicy(t, []string{logRoot, a.tsa.TrustedRoot}, verify.PublisherRule{Keys: keys(alice)})
		_, err := policy.Verify(bundle, verify.Options{At: now.Add(c.at)})
		wantReason(t, err, c.reason)
	}
}

// With no CT log in the root, only the chain stands between a forged certificate and trust.
func TestAuthorityWithNoCTLog(t *testing.T) {
	a := newAuthorities(t)
	forger := authorities{t, testserver.Fulcio(t), a.tsa}
	issuing := must(root.NewTrustedRootFromPath(a.ca.TrustedRoot)).FulcioCertificateAuthorities()
	private := must(root.NewTrustedRoot(root.TrustedRootMediaType01, issuing, nil, nil, nil))
	policy := newPolicy(t, []string{logA.Root(), a.tsa.TrustedRoot, string(must(private.MarshalJSON()))},
		verify.PublisherRule{Identities: []verify.IdentityRule{{Issuer: testserver.Issuer, Subject: ci}}})

	_, err := policy.Verify(appWith(forger.sign(testserver.Identity{Subject: ci})), verify.Options{})
	wantReason(t, err, "untrusted-certificate")
	v, err := policy.Verify(appWith(a.sign(testserver.Identity{Subject: ci})), verify.Options{})
	wantReason(t, err, "")
	if slices.Contains(v.Checks(), "certificate transparency") {
		t.Errorf("the checks are %q, but the root lists no CT log", v.Checks())
	}
}

func TestEnvelopeWithCertificateLacksALogEntry(t *testing.T) {
	a := newAuthorities(t)
	s := a.sign(testserver.Identity{Subject: ci})
	b64 := base64.StdEncoding.EncodeToString
	b := must(manifest.ParseBundle(fmt.Appendf(nil, `{"payloadType":%q,"payload":%q,"signatures":[{"sig":%q,"cert":%q}]}`,
		app.PayloadType, b64(app.Payload), b64(s.Bytes), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate}))))
	rule := verify.PublisherRule{Identities: []verify.IdentityRule{{Issuer: testserver.Issuer, Subject: ci}}}
	policy := must(verify.NewPolicy(verify.PolicyFile{TrustedRoots: []string{logA.Root()}, Publishers: []verify.PublisherRule{rule}}, ""))
	for reason, o := range map[string]verify.Options{"no-log-entry": {}, "no-timestamp": {InsecureAllowUnlogged: true}} {
		if _, err := policy.Verify(b, o); verify.Reason(err) != reason {
			t.Errorf("got %v, want %s", err, reason)
		}
	}
}
