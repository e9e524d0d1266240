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
	"math/big"
	"time"

	"github.com/sigstore/sigstore/pkg/cryptoutils"

	"github.com/rvctl/rvctl/internal/testing/testkit"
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
	Boot   []Event        // TPMs only: the event log, with SHA-256 digests, which extends PCRs
}

// An Authority is a certificate and its key.
type Authority struct {
	Cert *x509.Certificate
	Key  crypto.Signer
}

// issue certifies key under a, or makes a root if a has no certificate.
func (a Authority) issue(name string, key crypto.Signer, isCA bool, extensions ...pkix.Extension) Authority {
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
	der := testkit.Must(x509.CreateCertificate(rand.Reader, template, a.Cert, key.Public(), a.Key))
	cert := testkit.Must(x509.ParseCertificate(der))
	return Authority{Cert: cert, Key: key}
}

func (a Authority) algorithm() x509.SignatureAlgorithm {
	if _, ok := a.Key.(*rsa.PrivateKey); ok {
		return x509.SHA384WithRSAPSS
	}
	return x509.ECDSAWithSHA256
}

// CRL returns a revocation list that runs until nextUpdate and names the given certificates.
func (a Authority) CRL(nextUpdate time.Time, revoked ...*x509.Certificate) *x509.RevocationList {
	template := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: NotBefore, NextUpdate: nextUpdate, SignatureAlgorithm: a.algorithm()}
	for _, cert := range revoked {
		template.RevokedCertificateEntries = append(template.RevokedCertificateEntries,
			x509.RevocationListEntry{SerialNumber: cert.SerialNumber, RevocationTime: NotBefore})
	}
	der := testkit.Must(x509.CreateRevocationList(rand.Reader, template, a.Cert, a.Key))
	return testkit.Must(x509.ParseRevocationList(der))
}

// PEM returns the certificates as one PEM file.
func PEM(certs ...*x509.Certificate) []byte {
	return testkit.Must(cryptoutils.MarshalCertificatesToPEM(certs))
}

func newRSA() *rsa.PrivateKey { return testkit.Must(rsa.GenerateKey(rand.Reader, 2048)) }

func newP384() *ecdsa.PrivateKey {
	return testkit.Must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))
}

// signECDSA returns r and s side by side.
func signECDSA(key crypto.Signer, digest []byte) []byte {
	r, s, err := ecdsa.Sign(rand.Reader, key.(*ecdsa.PrivateKey), digest)
	return append(testkit.Must(r, err).FillBytes(make([]byte, len(digest))), s.FillBytes(make([]byte, len(digest)))...)
}

func toDER(v any) []byte { return testkit.Must(asn1.Marshal(v)) }

// An object is JSON on its way out.
type object = map[string]any

func toJSON(v any) []byte { return testkit.Must(json.Marshal(v)) }

// numbers makes JSON spell b as a list, as Rust does, instead of in base64.
func numbers(b []byte) []int {
	list := make([]int, len(b))
	for i, n := range b {
		list[i] = int(n)
	}
	return list
}
