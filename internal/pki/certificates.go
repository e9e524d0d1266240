package pki

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/rvctl/rvctl/internal/input"
)

// MaxCertificates bounds the certificates in one file or piece of evidence.
const MaxCertificates = 64

// maxPKISize bounds the bytes of a key, a revocation list, or certificates that come together.
const maxPKISize = 1 << 20

// CheckPKISize refuses more data than keys, certificates or a revocation list need.
func CheckPKISize(data []byte) error {
	if len(data) > maxPKISize {
		return fmt.Errorf("is larger than the limit of %d MiB for keys, certificates and revocation lists", maxPKISize>>20)
	}
	return nil
}

// ParseCertificates reads one or more certificates, in PEM or DER.
func ParseCertificates(data []byte) ([]*x509.Certificate, error) {
	der, err := unwrapPEM(data, "CERTIFICATE")
	if err != nil {
		return nil, err
	}
	certs, err := x509.ParseCertificates(der)
	switch {
	case err != nil:
		return nil, fmt.Errorf("not a certificate in PEM or DER: %w", err)
	case len(certs) == 0:
		return nil, errors.New("no certificate: the data is empty")
	case len(certs) > MaxCertificates:
		return nil, fmt.Errorf("%d certificates, and the limit is %d", len(certs), MaxCertificates)
	}
	return certs, nil
}

// ReadCertificates reads the certificates in files, and in every file of a folder.
func ReadCertificates(paths []string) (all []*x509.Certificate, err error) {
	files, err := input.Files(paths...)
	if err != nil {
		return nil, err
	}
	for _, file := range files {
		certs, err := input.ParseFile(file, ParseCertificates)
		if err != nil {
			return nil, err
		}
		all = append(all, certs...)
	}
	return all, nil
}

// ParseCRL reads one certificate revocation list, in PEM or DER.
func ParseCRL(data []byte) (*x509.RevocationList, error) {
	der, err := unwrapPEM(data, "X509 CRL")
	if err != nil {
		return nil, err
	}
	crl, err := x509.ParseRevocationList(der)
	if err != nil {
		return nil, fmt.Errorf("not a revocation list in PEM or DER: %w", err)
	}
	if len(crl.Raw) != len(der) {
		return nil, errors.New("data follows the revocation list: give each list in a file of its own")
	}
	return crl, nil
}

// unwrapPEM joins the contents of the PEM blocks in data, or returns data if it is not PEM.
func unwrapPEM(data []byte, blockType string) ([]byte, error) {
	if err := CheckPKISize(data); err != nil {
		return nil, err
	}
	rest, err := input.Text(data)
	if err != nil {
		rest = data // DER, or PEM that is padded with NULs
	}
	want := bytes.Count(rest, []byte("-----BEGIN "))
	if want == 0 {
		return data, nil
	}
	var der []byte
	// pem.Decode skips a damaged block in silence, so the blocks are counted.
	for range want {
		var block *pem.Block
		if block, rest = pem.Decode(rest); block == nil {
			return nil, errors.New("a PEM block is damaged or cut short")
		}
		if block.Type != blockType {
			return nil, fmt.Errorf("found a PEM block of type %q, want %q", block.Type, blockType)
		}
		der = append(der, block.Bytes...)
	}
	return der, nil
}

// CertificatePEM returns certificates in PEM, one after the other. It reads only their Raw bytes.
func CertificatePEM(certs ...*x509.Certificate) string {
	var text []byte
	for _, cert := range certs {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})...)
	}
	return string(text)
}
