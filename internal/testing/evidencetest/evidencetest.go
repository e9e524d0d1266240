// Package evidencetest makes evidence of every hardware kind, with real
// cryptography, under roots of its own. Only a verifier that is given those
// roots as evidence.Options.TestRoots accepts it:
//
//	amd := evidencetest.NewAMD(t, evidencetest.Genoa)
//	data := amd.Evidence(evidencetest.Guest{Measurement: digest, ReportData: nonce})
//	result, err := snp.Verify(data, evidence.Options{TestRoots: amd.Roots(), ReportData: nonce})
//
// It shares no code with the verifiers, so that their mistakes do not cancel out.
package evidencetest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/json"
	"encoding/pem"
	"math/big"
	"testing"
	"time"
)

// Certificates and collateral are valid between these times.
var (
	NotBefore = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)
	NotAfter  = time.Date(2070, 1, 1, 0, 0, 0, 0, time.UTC)
)

// A Guest is what evidence says about a virtual machine. Byte strings are
// padded with zeros, or cut, to the size of their fields.
type Guest struct {
	Measurement []byte // SNP's launch measurement, or MRTD
	HostData    []byte // HOST_DATA, or MRCONFIGID
	ReportData  []byte // REPORT_DATA, or the nonce of a TPM quote
	Debug       bool
	Migratable  bool // TDX only

	VMPL   uint32         // SNP only
	Events []Event        // TDX only: the event log, from which the RTMRs follow
	PCRs   map[int][]byte // TPMs only: SHA-256 bank; the others are zero
}

// An Authority is a certificate and its key.
type Authority struct {
	Cert *x509.Certificate
	Key  crypto.Signer
	t    testing.TB
}

// issue certifies key under a, or makes a root if a has no certificate.
func (a Authority) issue(name string, key crypto.Signer, isCA bool, extensions ...pkix.Extension) Authority {
	a.t.Helper()
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: name, Organization: []string{"rvctl test, not a vendor"}},
		NotBefore:             NotBefore,
		NotAfter:              NotAfter,
		BasicConstraintsValid: true,
		IsCA:                  isCA,
		KeyUsage:              x509.KeyUsageDigitalSignature,
		ExtraExtensions:       extensions,
	}
	if isCA {
		template.KeyUsage = x509.KeyUsageCertSign | x509.KeyUsageCRLSign
	}
	if a.Cert == nil {
		a.Cert, a.Key = template, key
	}
	template.SignatureAlgorithm = a.algorithm()
	der, err := x509.CreateCertificate(rand.Reader, template, a.Cert, key.Public(), a.Key)
	check(a.t, err)
	cert, err := x509.ParseCertificate(der)
	check(a.t, err)
	return Authority{Cert: cert, Key: key, t: a.t}
}

func (a Authority) algorithm() x509.SignatureAlgorithm {
	if _, ok := a.Key.(*rsa.PrivateKey); ok {
		return x509.SHA384WithRSAPSS
	}
	return x509.ECDSAWithSHA256
}

// CRL returns a revocation list that runs until nextUpdate and names the given certificates.
func (a Authority) CRL(nextUpdate time.Time, revoked ...*x509.Certificate) *x509.RevocationList {
	a.t.Helper()
	template := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: NotBefore, NextUpdate: nextUpdate, SignatureAlgorithm: a.algorithm()}
	for _, cert := range revoked {
		template.RevokedCertificateEntries = append(template.RevokedCertificateEntries,
			x509.RevocationListEntry{SerialNumber: cert.SerialNumber, RevocationTime: NotBefore})
	}
	der, err := x509.CreateRevocationList(rand.Reader, template, a.Cert, a.Key)
	check(a.t, err)
	crl, err := x509.ParseRevocationList(der)
	check(a.t, err)
	return crl
}

// PEM returns the certificates as one PEM file.
func PEM(certs ...*x509.Certificate) []byte {
	var text []byte
	for _, cert := range certs {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})...)
	}
	return text
}

func newRSA(t testing.TB) *rsa.PrivateKey {
	t.Helper()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	check(t, err)
	return key
}

func newECDSA(t testing.TB, curve elliptic.Curve) *ecdsa.PrivateKey {
	t.Helper()
	key, err := ecdsa.GenerateKey(curve, rand.Reader)
	check(t, err)
	return key
}

func toDER(t testing.TB, v any) []byte {
	t.Helper()
	der, err := asn1.Marshal(v)
	check(t, err)
	return der
}

// An object is JSON on its way out.
type object = map[string]any

func toJSON(t testing.TB, v any) []byte {
	t.Helper()
	text, err := json.Marshal(v)
	check(t, err)
	return text
}

// numbers makes JSON spell b as a list, as Rust does, instead of in base64.
func numbers(b []byte) []int {
	list := make([]int, len(b))
	for i, n := range b {
		list[i] = int(n)
	}
	return list
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
