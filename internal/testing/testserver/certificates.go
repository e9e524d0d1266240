package testserver

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"slices"
	"testing"

	common "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	trustroot "github.com/sigstore/protobuf-specs/gen/pb-go/trustroot/v1"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// A certified key is a private key with its certificate.
type certified struct {
	key  *ecdsa.PrivateKey
	cert *x509.Certificate
}

func (c certified) issue(template *x509.Certificate, subject crypto.PublicKey) *x509.Certificate {
	der := testkit.Must(x509.CreateCertificate(rand.Reader, template, c.cert, subject, c.key))
	return testkit.Must(x509.ParseCertificate(der))
}

// newCertified makes a key that is valid for a year, self-signed if parent is nil.
func newCertified(parent *certified, name string, template *x509.Certificate) certified {
	template.Subject = pkix.Name{Organization: []string{"rvctl tests"}, CommonName: name}
	template.NotBefore, template.NotAfter = yesterday(), yesterday().AddDate(1, 0, 0)
	key := testkit.NewP256()
	if parent == nil {
		parent = &certified{key, template}
	}
	return certified{key, parent.issue(template, key.Public())}
}

func caTemplate(usage ...x509.ExtKeyUsage) *x509.Certificate {
	return &x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign, ExtKeyUsage: usage}
}

// startAuthority runs a service of tools/sigstore with a chain, root last, and returns its URL.
func startAuthority(t testing.TB, service, readyPath string, chain []certified, more ...string) (url string) {
	t.Helper()
	var text []byte
	for _, c := range chain {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.cert.Raw})...)
	}
	files := []string{writeFile(t, "chain.pem", text), writeFile(t, "key.pem", testkit.PrivatePEM(chain[0].key))}
	withFreePorts(t, 1, func(ports []string) error {
		address := "127.0.0.1:" + ports[0]
		url = "http://" + address
		return start(t, sigstoreTools.path(t, "sigstore"), slices.Concat([]string{service, address}, files, more)...).await(answers(url + readyPath))
	})
	return url
}

// authority describes a chain, root last, for a trusted root.
func authority(url string, chain ...certified) *trustroot.CertificateAuthority {
	a := &trustroot.CertificateAuthority{
		Uri:       url,
		Subject:   &common.DistinguishedName{CommonName: chain[0].cert.Subject.CommonName},
		CertChain: &common.X509CertificateChain{},
		ValidFor:  sinceYesterday(),
	}
	for _, c := range chain {
		a.CertChain.Certificates = append(a.CertChain.Certificates, &common.X509Certificate{RawBytes: c.cert.Raw})
	}
	return a
}
