package tdx

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"math/big"
	"slices"
	"time"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/initdata"
)

const (
	// intelRoot is the SHA-256 fingerprint of the Intel SGX Root CA certificate.
	intelRoot = "44a0196b2b99f889b8e149e95b807a350e7424964399e885a7cbb8ccfab674d3"

	// The signer and product of Intel's TD quoting enclave, as its QE Identity states them.
	intelQESigner  = "dc9e2a7c6f948f17474e34a7fc43ed030f7c1563f1babddf6340c82e0e54a8c5"
	intelQEProduct = 2
)

// verifySignatures follows the quote from Intel's root down to its body.
func (q *Quote) verifySignatures(testRoots []*x509.Certificate, now time.Time) error {
	if !isTrustedRoot(q.root(), testRoots) {
		return fault.Refuse(evidence.UntrustedRoot, "the quote's chain ends at a certificate named %q that is not Intel's root", q.root().Subject.CommonName)
	}
	if err := evidence.VerifyChain(now, q.chain...); err != nil {
		return err
	}
	if !verifyP256(q.pck().PublicKey, q.qeReport[:], q.qeSignature) {
		return fault.Refuse(evidence.BadSignature, "the quoting enclave's report is not signed by the platform's PCK certificate")
	}
	// The platform signs the report of any enclave that its owner lets ask. Were
	// this left to the collateral, a home-made enclave could forge any quote.
	if qe := &q.qeReport; hex.EncodeToString(qe.signer()) != intelQESigner || qe.product() != intelQEProduct || qe.debug() {
		return fault.Refuse(evidence.UntrustedPlatform, "the quote was not made by Intel's TD quoting enclave: signer %x, product %d, debug %t", qe.signer(), qe.product(), qe.debug())
	}
	named := sha256.Sum256(slices.Concat(q.attestationKey, q.qeAuthData))
	if !bytes.Equal(q.qeReport.reportData(), initdata.Fit(named[:], 64)) {
		return fault.Refuse(evidence.BadSignature, "the quoting enclave does not vouch for the key that signed the quote")
	}
	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), append([]byte{4}, q.attestationKey...))
	if err != nil || !verifyP256(key, q.signed, q.signature) {
		return fault.Refuse(evidence.BadSignature, "the TDX quote's signature does not match its content")
	}
	return nil
}

func isTrustedRoot(cert *x509.Certificate, testRoots []*x509.Certificate) bool {
	if len(testRoots) > 0 {
		return slices.ContainsFunc(testRoots, cert.Equal)
	}
	fingerprint := sha256.Sum256(cert.Raw)
	return hex.EncodeToString(fingerprint[:]) == intelRoot
}

// verifyP256 checks a signature that is r and s side by side.
func verifyP256(key crypto.PublicKey, message, signature []byte) bool {
	public, ok := key.(*ecdsa.PublicKey)
	if !ok || public.Curve != elliptic.P256() || len(signature) != p256Pair {
		return false
	}
	digest := sha256.Sum256(message)
	r, s := signature[:p256Pair/2], signature[p256Pair/2:]
	return ecdsa.Verify(public, digest[:], new(big.Int).SetBytes(r), new(big.Int).SetBytes(s))
}
