package tpm

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/google/go-tpm/legacy/tpm2"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/initdata"
)

const (
	initDataPCR = 8
	minRSABits  = 2048
)

// A bank is a set of PCRs with one hash algorithm.
type bank struct {
	name string
	hash crypto.Hash
}

const mainBank = "SHA256"

var banks = map[tpm2.Algorithm]bank{tpm2.AlgSHA1: {"SHA1", crypto.SHA1}, tpm2.AlgSHA256: {mainBank, crypto.SHA256}}

// PCRs are the values that come with a quote, in the order of their numbers.
type PCRs = evidence.List[evidence.HexBytes]

// A Quote is a TPM's signed statement of its PCRs, once verified.
type Quote struct {
	// Nonce is the qualifying data that the caller gave the TPM.
	Nonce []byte

	bank   bank
	pcrs   map[int][]byte
	attest *tpm2.AttestationData
}

// VerifyQuote checks a TPMS_ATTEST, its bare RSASSA signature and the values of
// the SHA-256 PCRs that it selects.
func VerifyQuote(key crypto.PublicKey, message, signature []byte, pcrs PCRs) (*Quote, error) {
	return verifyQuote(key, message, rsassa(signature), mainBank, pcrs)
}

func rsassa(signature []byte) *tpm2.Signature {
	return &tpm2.Signature{Alg: tpm2.AlgRSASSA, RSA: &tpm2.SignatureRSA{HashAlg: tpm2.AlgSHA256, Signature: signature}}
}

func verifyQuote(key crypto.PublicKey, message []byte, signature *tpm2.Signature, bankName string, pcrs PCRs) (*Quote, error) {
	if !signedBy(key, message, signature) {
		return nil, fault.Refuse(evidence.BadSignature, "the TPM quote is not signed by the attestation key, with SHA-256 and ECDSA or RSA of at least %d bits", minRSABits)
	}
	// This also checks the magic number, which an attestation key signs only for the TPM's own data.
	attest, err := tpm2.DecodeAttestationData(message)
	if err != nil {
		return nil, fmt.Errorf("the signed message is not a TPM quote of one PCR bank: %w", err)
	}
	info := attest.AttestedQuoteInfo
	if info == nil {
		return nil, errors.New("the signed message is a TPM's certification of a key, not a quote")
	}
	// The digest covers the values but not their numbers or sizes. Unless those
	// come from the signed selection, one PCR can pass for another.
	selected, bank := info.PCRSelection.PCRs, banks[info.PCRSelection.Hash]
	if bank.name != bankName {
		return nil, fault.Refuse(evidence.PCRMismatch, "the TPM quote covers the %v bank, not %q", info.PCRSelection.Hash, bankName)
	}
	if len(pcrs) != len(selected) || len(selected) == 0 {
		return nil, fault.Refuse(evidence.PCRMismatch, "the TPM quote covers %d PCRs, and the evidence gives %d", len(selected), len(pcrs))
	}
	quote, digest := &Quote{Nonce: attest.ExtraData, bank: bank, pcrs: map[int][]byte{}, attest: attest}, sha256.New()
	for i, value := range pcrs {
		if len(value) != bank.hash.Size() {
			return nil, fault.Refuse(evidence.PCRMismatch, "PCR %d has %d bytes, not %d", selected[i], len(value), bank.hash.Size())
		}
		quote.pcrs[selected[i]] = value
		digest.Write(value)
	}
	if !bytes.Equal(digest.Sum(nil), info.PCRDigest) {
		return nil, fault.Refuse(evidence.PCRMismatch, "the PCR values are not the ones that the TPM quoted")
	}
	return quote, nil
}

func signedBy(key crypto.PublicKey, message []byte, signature *tpm2.Signature) bool {
	digest := sha256.Sum256(message)
	switch key := key.(type) {
	case *rsa.PublicKey:
		if signature.RSA == nil || signature.RSA.HashAlg != tpm2.AlgSHA256 || key.N.BitLen() < minRSABits {
			return false
		}
		if signature.Alg == tpm2.AlgRSAPSS {
			return rsa.VerifyPSS(key, crypto.SHA256, digest[:], signature.RSA.Signature, nil) == nil
		}
		return rsa.VerifyPKCS1v15(key, crypto.SHA256, digest[:], signature.RSA.Signature) == nil
	case *ecdsa.PublicKey:
		return signature.ECC != nil && signature.ECC.HashAlg == tpm2.AlgSHA256 && ecdsa.Verify(key, digest[:], signature.ECC.R, signature.ECC.S)
	}
	return false
}

// Record adds the PCRs and the claims report_data and init_data to result, and
// checks that PCR 8 was extended with initData alone, unless that is nil.
func (q *Quote) Record(result *evidence.Result, initData []byte) error {
	for n, value := range q.pcrs {
		result.Digests[pcrName(n)] = value
	}
	result.Claims["report_data"] = hex.EncodeToString(q.Nonce)
	delete(result.Claims, "init_data")
	pcr, quoted := q.pcrs[initDataPCR]
	if quoted {
		result.Claims["init_data"] = hex.EncodeToString(pcr)
	}
	switch {
	case initData == nil:
		return nil
	case len(initData) != sha256.Size:
		return fmt.Errorf(`the init-data digest has %d bytes, but a TPM needs %d: use algorithm "sha256"`, len(initData), sha256.Size)
	case !quoted:
		return fault.Refuse(evidence.InitDataMismatch, "the TPM quote leaves out PCR %d, which holds the init data", initDataPCR)
	}
	return result.BindInitData("PCR 8", pcr, initdata.PCR8(initData))
}

// PCRClaims returns the quoted PCRs in hex, as pcr00 to pcr23.
func (q *Quote) PCRClaims() map[string]any {
	claims := map[string]any{}
	for n, value := range q.pcrs {
		claims[pcrName(n)] = hex.EncodeToString(value)
	}
	return claims
}

func pcrName(n int) string { return fmt.Sprintf("pcr%02d", n) }
