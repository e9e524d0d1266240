package testserver

import (
	"os"
	"testing"
	"time"

	"github.com/sigstore/sigstore-go/pkg/sign"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// An Instance is all that keyless signing needs.
type Instance struct {
	CA  *CertificateAuthority
	TSA *TimestampAuthority
	Log *LogV2

	TrustedRoot   string // path of a trusted_root.json for all three
	SigningConfig string // path of a signing config with their URLs
}

// Sigstore starts a certificate authority, a timestamp authority and Rekor v2.
func Sigstore(t testing.TB) *Instance {
	t.Helper()
	s := &Instance{CA: Fulcio(t), TSA: TSA(t), Log: RekorV2(t)}
	s.TrustedRoot = MergeRoots(t, s.CA.TrustedRoot, s.TSA.TrustedRoot, s.Log.TrustedRoot)
	s.SigningConfig = SigningConfig(t, Services{Fulcio: s.CA.URL, TSA: s.TSA.URL, RekorV2: s.Log.URL})
	return s
}

// Mirror serves the instance's trusted root and signing config through TUF.
func (s *Instance) Mirror(t testing.TB) *TUFRepository {
	t.Helper()
	r := TUF(t)
	r.Publish(t, time.Now().Add(time.Hour), map[string][]byte{
		"trusted_root.json": testkit.Must(os.ReadFile(s.TrustedRoot)), "signing_config.v0.2.json": testkit.Must(os.ReadFile(s.SigningConfig)),
	})
	return r
}

// SignAs has sigstore-go sign content as id, with a timestamp and a log entry,
// and returns the bundle's JSON.
func (s *Instance) SignAs(t testing.TB, id Identity, content sign.Content) []byte {
	t.Helper()
	bundle, _ := s.sign(t, content, sign.BundleOptions{
		CertificateProvider:        sign.NewFulcio(&sign.FulcioOptions{BaseURL: s.CA.URL}),
		CertificateProviderOptions: &sign.CertificateProviderOptions{IDToken: s.CA.Token(t, id)},
		TimestampAuthorities:       []*sign.TimestampAuthority{sign.NewTimestampAuthority(&sign.TimestampAuthorityOptions{URL: s.TSA.URL})},
	})
	return bundle
}

// SignWithNewKey is SignAs with a bare key and no timestamp. It also returns
// the public key as PEM.
func (s *Instance) SignWithNewKey(t testing.TB, content sign.Content) (bundle, publicKey []byte) {
	t.Helper()
	return s.sign(t, content, sign.BundleOptions{})
}

func (s *Instance) sign(t testing.TB, content sign.Content, options sign.BundleOptions) (bundle, publicKey []byte) {
	t.Helper()
	key, err := sign.NewEphemeralKeypair(nil)
	testkit.Check(t, err)
	options.TransparencyLogs = []sign.Transparency{sign.NewRekor(&sign.RekorOptions{BaseURL: s.Log.URL, Version: 2})}
	signed, err := sign.Bundle(content, key, options)
	testkit.Check(t, err)
	return testkit.Must(protojson.Marshal(signed)), []byte(testkit.Must(key.GetPublicKeyPem()))
}
