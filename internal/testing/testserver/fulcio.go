package testserver

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/json"
	"fmt"
	"math/big"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	ct "github.com/google/certificate-transparency-go"
	cttls "github.com/google/certificate-transparency-go/tls"
	ctx509 "github.com/google/certificate-transparency-go/x509"
	"github.com/google/certificate-transparency-go/x509util"
	trustroot "github.com/sigstore/protobuf-specs/gen/pb-go/trustroot/v1"
	"github.com/sigstore/sigstore-go/pkg/fulcio/certificate"
	"github.com/sigstore/sigstore/pkg/cryptoutils"
	"github.com/sigstore/sigstore/pkg/signature"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

const certificateLife = 10 * time.Minute

// A CertificateAuthority speaks Fulcio's HTTP API v2, in the test's own process.
// It checks the token and the proof of possession, and issues a short-lived
// certificate with Fulcio's extensions and an embedded SCT.
type CertificateAuthority struct {
	URL         string
	TrustedRoot string // path of a trusted_root.json for this CA and its CT log

	root, intermediate certified
	ctKey, tokenKey    *ecdsa.PrivateKey
	ctLogID            [sha256.Size]byte
}

// Fulcio starts a certificate authority.
func Fulcio(t testing.TB) *CertificateAuthority {
	t.Helper()
	ca := &CertificateAuthority{root: newCertified(nil, "signing root", caTemplate()), ctKey: testkit.NewP256(), tokenKey: testkit.NewP256()}
	ca.intermediate = newCertified(&ca.root, "signing intermediate", caTemplate())
	ca.ctLogID = sha256.Sum256(testkit.PublicDER(ca.ctKey))
	ca.URL = serve(t, "POST /api/v2/signingCert", ca.signingCert)
	ca.TrustedRoot = writeTrustedRoot(t, &trustroot.TrustedRoot{
		CertificateAuthorities: []*trustroot.CertificateAuthority{authority(ca.URL, ca.intermediate, ca.root)},
		Ctlogs:                 []*trustroot.TransparencyLogInstance{p256Log(ca.URL+"/ct", ca.ctKey)},
	})
	return ca
}

func (ca *CertificateAuthority) signingCert(w http.ResponseWriter, r *http.Request) error {
	claims, err := ca.authenticate(r)
	if err != nil {
		return fmt.Errorf("bad identity token: %w", err)
	}
	key, err := possessedKey(r, cmp.Or(claims.Email, claims.Subject))
	if err != nil {
		return fmt.Errorf("bad proof of possession: %w", err)
	}
	leaf := ca.issueWithSCT(leafTemplate(claims), key)
	var chain []string
	for _, cert := range []*x509.Certificate{leaf, ca.intermediate.cert, ca.root.cert} {
		chain = append(chain, string(cryptoutils.PEMEncode(cryptoutils.CertificatePEMType, cert.Raw)))
	}
	w.Header().Set("Content-Type", "application/json")
	_, err = fmt.Fprintf(w, `{"signedCertificateEmbeddedSct":{"chain":{"certificates":%s}}}`, testkit.Must(json.Marshal(chain)))
	return err
}

// possessedKey returns the request's public key, if it signed the challenge.
func possessedKey(r *http.Request, challenge string) (crypto.PublicKey, error) {
	var body struct {
		PublicKeyRequest struct {
			PublicKey         struct{ Content string }
			ProofOfPossession []byte
		}
	}
	if err := json.NewDecoder(r.Body).Decode(&body); err != nil {
		return nil, err
	}
	key, err := cryptoutils.UnmarshalPEMToPublicKey([]byte(body.PublicKeyRequest.PublicKey.Content))
	if err != nil {
		return nil, err
	}
	verifier, err := signature.LoadDefaultVerifier(key)
	if err != nil {
		return nil, err
	}
	return key, verifier.VerifySignature(bytes.NewReader(body.PublicKeyRequest.ProofOfPossession), strings.NewReader(challenge))
}

func leafTemplate(claims tokenClaims) *x509.Certificate {
	now := time.Now()
	template := &x509.Certificate{
		SerialNumber:    new(big.Int).SetBytes([]byte(rand.Text()[:16])),
		NotBefore:       now,
		NotAfter:        now.Add(certificateLife),
		KeyUsage:        x509.KeyUsageDigitalSignature,
		ExtKeyUsage:     []x509.ExtKeyUsage{x509.ExtKeyUsageCodeSigning},
		ExtraExtensions: []pkix.Extension{{Id: certificate.OIDIssuer, Value: []byte(claims.Issuer)}}, //nolint:staticcheck // Fulcio still writes it
	}
	if claims.Email != "" {
		template.EmailAddresses = []string{claims.Email}
	} else {
		template.URIs = []*url.URL{testkit.Must(url.Parse(claims.Workflow))}
	}
	for _, extension := range []struct {
		id   asn1.ObjectIdentifier
		text string
	}{
		{certificate.OIDIssuerV2, claims.Issuer},
		{certificate.OIDSourceRepositoryURI, claims.Repository},
		{certificate.OIDSourceRepositoryDigest, claims.Commit},
	} {
		if extension.text == "" {
			continue
		}
		value := testkit.Must(asn1.MarshalWithParams(extension.text, "utf8"))
		template.ExtraExtensions = append(template.ExtraExtensions, pkix.Extension{Id: extension.id, Value: value})
	}
	return template
}

// issueWithSCT issues twice: an SCT signs the certificate as it is without the
// SCT's own extension (RFC 6962, section 3.2).
func (ca *CertificateAuthority) issueWithSCT(template *x509.Certificate, key crypto.PublicKey) *x509.Certificate {
	value := testkit.Must(asn1.Marshal(ca.sctList(ca.intermediate.issue(template, key))))
	template.ExtraExtensions = append(template.ExtraExtensions, pkix.Extension{Id: asn1.ObjectIdentifier(ctx509.OIDExtensionCTSCT), Value: value})
	return ca.intermediate.issue(template, key)
}

func (ca *CertificateAuthority) sctList(bare *x509.Certificate) []byte {
	sct := ct.SignedCertificateTimestamp{SCTVersion: ct.V1, LogID: ct.LogID{KeyID: ca.ctLogID}, Timestamp: uint64(time.Now().UnixMilli())}
	signed := testkit.Must(ct.SerializeSCTSignatureInput(sct, ct.LogEntry{Leaf: ct.MerkleTreeLeaf{TimestampedEntry: &ct.TimestampedEntry{
		EntryType: ct.PrecertLogEntryType,
		PrecertEntry: &ct.PreCert{
			IssuerKeyHash:  sha256.Sum256(ca.intermediate.cert.RawSubjectPublicKeyInfo),
			TBSCertificate: bare.RawTBSCertificate,
		},
	}}}))
	sct.Signature = ct.DigitallySigned(testkit.Must(cttls.CreateSignature(*ca.ctKey, cttls.SHA256, signed)))
	list := testkit.Must(x509util.MarshalSCTsIntoSCTList([]*ct.SignedCertificateTimestamp{&sct}))
	return testkit.Must(cttls.Marshal(*list))
}
