package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/x509"
	"encoding/hex"
	"math/big"
	"slices"
	"time"
)

// ChainToFingerprint returns the chain from the first of certs to the one among the
// others that has a SHA-256, in hex. testRoots, if any, replace that root.
func ChainToFingerprint(certs []*x509.Certificate, fingerprint string, testRoots []*x509.Certificate, at time.Time) ([]*x509.Certificate, error) {
	roots, intermediates := x509.NewCertPool(), x509.NewCertPool()
	for _, root := range testRoots {
		roots.AddCert(root)
	}
	for _, cert := range certs[1:] {
		if sum := sha256.Sum256(cert.Raw); len(testRoots) == 0 && hex.EncodeToString(sum[:]) == fingerprint {
			roots.AddCert(cert)
		} else {
			intermediates.AddCert(cert)
		}
	}
	chains, err := certs[0].Verify(x509.VerifyOptions{
		Roots: roots, Intermediates: intermediates, CurrentTime: at, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	})
	if err != nil {
		return nil, err
	}
	return chains[0], nil
}

// Validity returns the time in which all of one or more certificates are valid.
func Validity(certs []*x509.Certificate) (notBefore, notAfter time.Time) {
	last := slices.MaxFunc(certs, func(a, b *x509.Certificate) int { return a.NotBefore.Compare(b.NotBefore) })
	first := slices.MinFunc(certs, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
	return last.NotBefore.UTC(), first.NotAfter.UTC()
}

// SignedP384 reports whether a certificate's key made an ECDSA signature over the SHA-384 of a message, with r and s side by side.
func SignedP384(cert *x509.Certificate, message, signature []byte) bool {
	const half = 48
	key, ok := cert.PublicKey.(*ecdsa.PublicKey)
	digest := sha512.Sum384(message)
	return ok && key.Curve == elliptic.P384() && len(signature) == 2*half &&
		ecdsa.Verify(key, digest[:], new(big.Int).SetBytes(signature[:half]), new(big.Int).SetBytes(signature[half:]))
}
