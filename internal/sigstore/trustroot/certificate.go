package trustroot

import (
	"crypto/x509"
	"time"

	"github.com/sigstore/sigstore-go/pkg/root"
	sigstore "github.com/sigstore/sigstore-go/pkg/verify"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
)

// Stamped returns the times at which trusted authorities saw a signature, by their replies.
func Stamped(trusted root.TrustedMaterial, signature []byte, replies [][]byte) (times []time.Time) {
	for _, reply := range replies {
		for _, authority := range trusted.TimestampingAuthorities() {
			if stamp, err := authority.Verify(reply, signature); err == nil {
				times = append(times, stamp.Time)
				break
			}
		}
	}
	return times
}

// CheckCertificate checks that a trusted authority issued a signer's certificate, and that it was valid at a time.
// It reports whether a certificate transparency log was asked for too: a private Fulcio may have none.
func CheckCertificate(trusted root.TrustedMaterial, signer string, certificate *x509.Certificate, at time.Time) (logged bool, err error) {
	if at.Before(certificate.NotBefore) || at.After(certificate.NotAfter) {
		return false, fault.Refuse("certificate-time", "the certificate of %s was not valid at %s, when the signature was seen", signer, printable.Time(at))
	}
	chains, err := sigstore.VerifyLeafCertificate(at, certificate, trusted)
	if err != nil {
		return false, fault.Refuse("untrusted-certificate", "the certificate of %s is not from an authority that the trusted root lists for %s", signer, printable.Time(at))
	}
	if len(trusted.CTLogs()) == 0 {
		return false, nil
	}
	if sigstore.VerifySignedCertificateTimestamp(chains, 1, trusted) != nil {
		return false, fault.Refuse("untrusted-certificate", "the certificate of %s is in no certificate transparency log of the trusted root; "+
			"if its authority keeps no such log, give its publisher only that authority's root, under its own trustedRoots", signer)
	}
	return true, nil
}
