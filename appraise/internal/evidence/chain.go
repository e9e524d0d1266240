package evidence

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"slices"
	"sync"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
)

// VerifyChain checks that each certificate is issued by the next and that all
// are valid at now. The caller has chosen the last as a trusted root.
//
// The vendors' chains have a fixed shape, so there is no path to search for.
// Going link by link lets the signatures be remembered while the dates are
// checked on every call, which x509.Certificate.Verify does not allow.
func VerifyChain(now time.Time, chain ...*x509.Certificate) error {
	// From the root down, so that no work is done with a key of the sender's choosing.
	for i, cert := range slices.Backward(chain[:len(chain)-1]) {
		if !IssuedBy(cert, chain[i+1]) {
			return fault.Refuse(BadChain, "certificate %q is not signed by %q", cert.Subject.CommonName, chain[i+1].Subject.CommonName)
		}
	}
	for _, cert := range chain {
		if len(cert.UnhandledCriticalExtensions) > 0 {
			return fault.Refuse(BadChain, "certificate %q has the unknown critical extension %v", cert.Subject.CommonName, cert.UnhandledCriticalExtensions[0])
		}
		if now.Before(cert.NotBefore) || now.After(cert.NotAfter) {
			return fault.Refuse(CertificateExpired, "certificate %q is valid from %s to %s, not at %s",
				cert.Subject.CommonName, printable.Time(cert.NotBefore), printable.Time(cert.NotAfter), printable.Time(now))
		}
	}
	return nil
}

// IssuedBy reports whether issuer is a certificate authority that signed cert.
func IssuedBy(cert, issuer *x509.Certificate) bool {
	return bytes.Equal(cert.RawIssuer, issuer.RawSubject) && issuer.IsCA &&
		goodSignatures.check(cert.Raw, issuer, cert.CheckSignatureFrom)
}

// CheckCRL checks that crl is issuer's and current, and names none of certs.
func CheckCRL(now time.Time, crl *x509.RevocationList, issuer *x509.Certificate, certs ...*x509.Certificate) error {
	name := issuer.Subject.CommonName
	if !bytes.Equal(crl.RawIssuer, issuer.RawSubject) || !goodSignatures.check(crl.Raw, issuer, crl.CheckSignatureFrom) {
		return fault.Refuse(BadCollateral, "the revocation list of %q is not signed by %q", crl.Issuer.CommonName, name)
	}
	for _, entry := range crl.RevokedCertificateEntries {
		for _, cert := range certs {
			if entry.SerialNumber.Cmp(cert.SerialNumber) == 0 {
				return fault.Refuse(CertificateRevoked, "certificate %q (serial %x) was revoked by %q on %s",
					cert.Subject.CommonName, cert.SerialNumber, name, printable.Time(entry.RevocationTime))
			}
		}
	}
	return CheckCurrent(now, "the revocation list of "+name, crl.ThisUpdate, crl.NextUpdate)
}

// CheckCurrent refuses a piece of collateral outside the time it is issued for.
func CheckCurrent(now time.Time, what string, issued, nextUpdate time.Time) error {
	if now.Before(issued) || now.After(nextUpdate) {
		return fault.Refuse(CollateralExpired, "%s is valid from %s to %s, not at %s; get a current copy, or use --at for old evidence",
			what, printable.Time(issued), printable.Time(nextUpdate), printable.Time(now))
	}
	return nil
}

// Extension returns the value of a certificate's extension, or nil.
func Extension(cert *x509.Certificate, oid string) []byte {
	for _, ext := range cert.Extensions {
		if ext.Id.String() == oid {
			return ext.Value
		}
	}
	return nil
}

// maxGoodSignatures is enough for a large fleet, at 64 bytes for each chip.
const maxGoodSignatures = 1 << 16

var goodSignatures signatureCache

// A signatureCache remembers that some exact bytes were signed by some exact
// certificate. That stays true whatever the time, the roots or the revocations.
type signatureCache struct {
	mu   sync.Mutex
	good map[[2][sha256.Size]byte]bool
}

func (c *signatureCache) check(signed []byte, issuer *x509.Certificate, verify func(*x509.Certificate) error) bool {
	key := [2][sha256.Size]byte{sha256.Sum256(signed), sha256.Sum256(issuer.Raw)}
	c.mu.Lock()
	known := c.good[key]
	c.mu.Unlock()
	if known {
		return true
	}
	if verify(issuer) != nil {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.good == nil || len(c.good) >= maxGoodSignatures {
		c.good = map[[2][sha256.Size]byte]bool{}
	}
	c.good[key] = true
	return true
}
