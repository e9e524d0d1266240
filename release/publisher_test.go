package release

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

// A flakyLog is a real log that can be down, and claims to keep time as Rekor v1 does.
type flakyLog struct {
	*rekor.Embedded
	down    bool
	uploads [][]byte
}

func newFlakyLog(t *testing.T) *flakyLog {
	return &flakyLog{Embedded: must(rekor.OpenEmbedded(t.TempDir(), filepath.Join(t.TempDir(), "key")))}
}

var errDown = errors.New("down")

func (l *flakyLog) Version() int { return 1 }

func (l *flakyLog) Append(ctx context.Context, s rekor.Submission) (*rekor.Entry, error) {
	if l.uploads = append(l.uploads, s.Signature); l.down {
		return nil, errDown
	}
	return l.Embedded.Append(ctx, s)
}

func keySigner() *Signer {
	return must(NewSigner(must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))))
}

// keylessSigner has a self-made certificate, always in the same name.
func keylessSigner(validFor time.Duration) *Signer {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	issuer := pkix.Extension{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 57264, 1, 1}, Value: []byte("https://issuer.test")}
	template := &x509.Certificate{EmailAddresses: []string{"ci@example.test"}, NotAfter: time.Now().Add(validFor), ExtraExtensions: []pkix.Extension{issuer}}
	s := must(NewSigner(key))
	s.certificate = must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))))
	s.id = verify.Signer(must(signers.OfCertificate(s.certificate)).ID)
	return s
}

func unsigned() *manifest.Bundle {
	return &manifest.Bundle{PayloadType: manifest.ReleaseType, Payload: []byte(`{"schemaVersion":1}`)}
}

func publisher(s *Signer, log rekor.Writer) *Publisher {
	return &Publisher{Signer: s, Logs: []rekor.Writer{log}}
}

func TestAnUnstampedSignatureIsUploadedOnlyWhileItsCertificateLasts(t *testing.T) {
	for validFor, wantSame := range map[time.Duration]bool{time.Hour: true, -time.Hour: false} {
		log, path := newFlakyLog(t), filepath.Join(t.TempDir(), "bundle")
		log.down = true
		if _, err := publisher(keylessSigner(validFor), log).Publish(t.Context(), unsigned(), path); !errors.Is(err, errDown) {
			t.Fatal(err)
		}
		log.down = false
		published := must(publisher(keylessSigner(time.Hour), log).Publish(t.Context(), unsigned(), path))
		if same := bytes.Equal(log.uploads[0], log.uploads[1]); same != wantSame || len(published.Bundle.Signatures) != 1 {
			t.Errorf("valid for %s: same signature %t, %d signatures", validFor, same, len(published.Bundle.Signatures))
		}
	}
}

func TestAFinishedReleaseOutlastsItsCertificate(t *testing.T) {
	log, path := newFlakyLog(t), filepath.Join(t.TempDir(), "bundle")
	first := must(publisher(keylessSigner(-time.Hour), log).Publish(t.Context(), unsigned(), path))
	second := must(publisher(keylessSigner(time.Hour), log).Publish(t.Context(), unsigned(), path))
	if len(log.uploads) != 1 || !bytes.Equal(first.File, second.File) {
		t.Errorf("%d uploads, or the bundle has changed", len(log.uploads))
	}
}

func TestCosignerIgnoresACertificateInItsName(t *testing.T) {
	forged, cosigner := unsigned(), keylessSigner(time.Hour)
	if err := keylessSigner(time.Hour).Sign(t.Context(), forged); err != nil {
		t.Fatal(err)
	}
	published := must(publisher(cosigner, newFlakyLog(t)).Cosign(t.Context(), forged, filepath.Join(t.TempDir(), "bundle")))
	if !bytes.Equal(published.Signature.Certificate, cosigner.certificate.Raw) {
		t.Error("it logged the signature that it was handed")
	}
}

func TestADamagedProofInTheBundleIsMended(t *testing.T) {
	p, path := publisher(keySigner(), newFlakyLog(t)), filepath.Join(t.TempDir(), "bundle")
	good := must(p.Publish(t.Context(), unsigned(), path))
	good.Entries[0].InclusionProof.RootHash[0] ^= 1
	if err := os.WriteFile(path, must(good.Bundle.Marshal()), 0o600); err != nil {
		t.Fatal(err)
	}
	if again := must(p.Publish(t.Context(), unsigned(), path)); !bytes.Equal(again.File, good.File) {
		t.Errorf("the bundle is now:\n%s", again.File)
	}
}

func TestUnreadableProgressStopsTheRun(t *testing.T) {
	for text, want := range map[string]string{
		`{"version":1,`:                     "logged a second time",
		`{"version":2}`:                     "has version 2",
		`{"version":1,"entries":{"log":7}}`: "logged a second time",
	} {
		log, dir := newFlakyLog(t), t.TempDir()
		p := publisher(keySigner(), log)
		must(p.Publish(t.Context(), unsigned(), dir+"/bundle"))
		if err := os.WriteFile(must(filepath.Glob(dir + "/.rvctl-progress-*"))[0], []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := p.Publish(t.Context(), unsigned(), dir+"/bundle"); err == nil || !strings.Contains(err.Error(), want) || len(log.uploads) != 1 {
			t.Errorf("%s: %v, after %d uploads", text, err, len(log.uploads))
		}
	}
}

func TestABundleThatNoVerifierReadsIsNotLogged(t *testing.T) {
	log, large := newFlakyLog(t), unsigned()
	large.Payload = []byte(`"` + strings.Repeat("x", 9<<20) + `"`)
	_, err := publisher(keySigner(), log).Publish(t.Context(), large, filepath.Join(t.TempDir(), "bundle"))
	if err == nil || !strings.Contains(err.Error(), "limit of 32 MiB") || len(log.uploads) != 0 {
		t.Errorf("%v, after %d uploads", err, len(log.uploads))
	}
}
