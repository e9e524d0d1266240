// Package psa verifies Arm PSA attestation tokens: RFC 9783 and the two profiles
// before it. veraison/psatoken does not know the RFC's profile, so the claims are
// read here.
package psa

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"

	"github.com/veraison/go-cose"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/jwt"
	"github.com/rvctl/rvctl/internal/fault"
)

// The first byte of a COSE message: its CBOR tag, or the list that follows the tag.
const (
	taggedMac0  = 0xd1
	taggedSign1 = 0xd2
	untagged    = 0x84
)

// maxSize bounds a token, which is hashed again for each pinned key.
const maxSize = 1 << 20

// Verify is an [evidence.Verifier]. The claims have Veraison's names, with bytes in base64.
func Verify(data []byte, opts evidence.Options) (*evidence.Result, error) {
	if len(opts.Keys) == 0 {
		return nil, errors.New("a PSA token has no certificate; give the device's public key with --evidence-key")
	}
	data, _, err := evidence.Unwrap(data)
	if err != nil {
		return nil, err
	}
	if len(data) > maxSize {
		return nil, fmt.Errorf("is larger than the limit of %d MiB for a PSA token", maxSize>>20)
	}
	payload, err := open(data, opts.Keys)
	if err != nil {
		return nil, err
	}
	token, err := parseClaims(payload)
	if err != nil {
		return nil, fmt.Errorf("the PSA token's claims: %w", err)
	}
	result := &evidence.Result{Claims: token.named(), Debug: !token.secured()}
	result.Passed("token-signature")

	opts.ReportData = jwt.Padded(opts.ReportData, token.nonce)
	if err := jwt.Bind(opts, token.nonce, nil, result); err != nil {
		return nil, err
	}
	return result, nil
}

// open returns the payload of a COSE_Sign1 message that one of keys signed.
func open(data []byte, keys []crypto.PublicKey) ([]byte, error) {
	switch {
	case bytes.HasPrefix(data, []byte{taggedMac0}):
		return nil, errors.New("is a COSE_Mac0 token, which needs the device's secret key; only signed tokens are supported")
	case bytes.HasPrefix(data, []byte{untagged}):
		data = append([]byte{taggedSign1}, data...)
	case !bytes.HasPrefix(data, []byte{taggedSign1}):
		return nil, errors.New("is not a PSA token, which is a COSE_Sign1 message")
	}
	var message cose.Sign1Message
	if err := message.UnmarshalCBOR(data); err != nil {
		return nil, fault.Refuse(evidence.BadSignature, "the PSA token is damaged: %v", err)
	}
	algorithm, err := message.Headers.Protected.Algorithm()
	if err != nil || algorithm != cose.AlgorithmES256 && algorithm != cose.AlgorithmES384 && algorithm != cose.AlgorithmES512 {
		return nil, fault.Refuse("bad-algorithm", "the PSA token is not signed with ES256, ES384 or ES512")
	}
	for _, key := range keys {
		if verifier, err := cose.NewVerifier(algorithm, key); err == nil && message.Verify(nil, verifier) == nil {
			return message.Payload, nil
		}
	}
	return nil, fault.Refuse(evidence.BadSignature, "no pinned key signed the PSA token")
}
