// Package tpm verifies TPM 2.0 quotes. Nothing in such evidence vouches for the
// attestation key, so it must be one that the user pinned.
package tpm

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/google/go-tpm/legacy/tpm2"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/initdata"
	"github.com/rvctl/rvctl/internal/pki"
)

// nonceSize is what Trustee fits the runtime data to.
const nonceSize = 32

// Verify is the [evidence.Verifier] for the JSON of upstream Trustee and of Anolis.
func Verify(data []byte, opts evidence.Options) (*evidence.Result, error) {
	doc, err := parseEvidence(data)
	if err != nil {
		return nil, fmt.Errorf("TPM evidence: %w", err)
	}
	if err := checkPinned(doc.key, opts.Keys); err != nil {
		return nil, err
	}
	quotes := map[string]*Quote{}
	for _, bank := range slices.Sorted(maps.Keys(doc.signed)) {
		s := doc.signed[bank]
		if quotes[bank], err = verifyQuote(doc.key, s.message, s.signature, bank, s.pcrs); err != nil {
			return nil, err
		}
	}
	main := quotes[mainBank]
	for bank, quote := range quotes {
		if !bytes.Equal(quote.Nonce, main.Nonce) {
			return nil, fault.Refuse(evidence.ReportDataMismatch, "the quotes of the %s and %s banks answer different nonces", bank, mainBank)
		}
	}
	result := &evidence.Result{Digests: map[string][]byte{}, Checks: []string{"pinned-key", "tpm-quote", "pcr-digest"}}
	result.NoteUnread(data, doc, doc.otherForm...)
	logClaims, err := replayLogs(doc, quotes, result)
	if err != nil {
		return nil, err
	}
	if opts.Trustee.TPMClaimsBanks() {
		result.Claims = bankClaims(quotes)
		maps.Copy(result.Claims, logClaims)
	} else {
		result.Claims = main.PCRClaims()
	}
	der, err := x509.MarshalPKIXPublicKey(doc.key)
	if err != nil {
		return nil, err
	}
	result.Claims["ak_public"] = base64.StdEncoding.EncodeToString(der)
	if opts.ReportData != nil {
		if err := result.BindReportData("the quote's nonce", main.Nonce, wantNonce(main.Nonce, opts.ReportData)); err != nil {
			return nil, err
		}
	}
	if err := main.Record(result, opts.InitData); err != nil {
		return nil, err
	}
	return result, nil
}

// wantNonce fits the runtime data to 32 bytes, as Trustee does. Attesters also
// pad to 64, or not at all; then every byte of the nonce must still be right.
func wantNonce(nonce, reportData []byte) []byte {
	if len(nonce) == len(reportData) {
		return reportData
	}
	return initdata.Fit(reportData, max(nonceSize, len(nonce)))
}

func checkPinned(key crypto.PublicKey, pinned []crypto.PublicKey) error {
	if len(pinned) == 0 {
		return errors.New("nothing vouches for a TPM's attestation key: pin it with --evidence-key")
	}
	if k, ok := key.(interface{ Equal(crypto.PublicKey) bool }); ok && slices.ContainsFunc(pinned, k.Equal) {
		return nil
	}
	fingerprint, err := pki.Fingerprint(key)
	if err != nil {
		return err
	}
	return fault.Refuse(evidence.UntrustedKey, "the TPM's attestation key, %s, is not a pinned key", fingerprint)
}

// bankClaims returns Anolis's flat claims.
func bankClaims(quotes map[string]*Quote) map[string]any {
	attest := quotes[mainBank].attest
	claims := map[string]any{
		"quote.clock_info":       strconv.FormatUint(attest.ClockInfo.Clock, 10),
		"quote.firmware_version": strconv.FormatUint(attest.FirmwareVersion, 10),
	}
	if name := attest.QualifiedSigner.Digest; name != nil {
		claims["quote.signer"] = fmt.Sprintf("%04x%x", uint16(name.Alg), []byte(name.Value))
	}
	for bank, quote := range quotes {
		for n, value := range quote.pcrs {
			claims[fmt.Sprintf("pcrs.%s.%d", bank, n)] = hex.EncodeToString(value)
		}
	}
	return claims
}

// A signedQuote is a quote that is yet to be verified.
type signedQuote struct {
	message   []byte
	signature *tpm2.Signature
	pcrs      PCRs
}

type evidenceJSON struct {
	// Upstream.
	KeyDER evidence.Bytes `json:"ak_public"`
	Quote  *struct {
		Message   evidence.Bytes `json:"message"`
		Signature evidence.Bytes `json:"signature"`
		PCRs      PCRs           `json:"pcrs"`
	} `json:"tpm_quote"`

	// Anolis.
	KeyPEM string `json:"ak_pubkey"`
	Banks  struct {
		SHA1   *bankJSON `json:"SHA1"`
		SHA256 *bankJSON `json:"SHA256"`
	} `json:"quote"`
	EventLog evidence.Bytes `json:"eventlog"`
	AgentLog evidence.Bytes `json:"aa_eventlog"`

	key    crypto.PublicKey
	signed map[string]signedQuote // by bank, among them the main one
	// otherForm names the members of whichever form was not read.
	otherForm []string
}

type bankJSON struct {
	Message   evidence.Bytes `json:"attest_body"`
	Signature evidence.Bytes `json:"attest_sig"`
	PCRs      PCRs           `json:"pcrs"`
}

func (b *bankJSON) quote() signedQuote {
	return signedQuote{b.Message, rsassa(b.Signature), b.PCRs}
}

func parseEvidence(data []byte) (doc *evidenceJSON, err error) {
	doc = &evidenceJSON{}
	switch err = evidence.DecodeJSON(data, doc); {
	case err != nil:
	case doc.Quote != nil && doc.KeyDER != nil:
		doc.otherForm = []string{"ak_pubkey", "quote"}
		doc.key, doc.signed, err = doc.upstream()
	case doc.Banks.SHA256 != nil && doc.KeyPEM != "":
		doc.otherForm = []string{"ak_public", "tpm_quote"}
		doc.key, doc.signed, err = doc.anolis()
	default:
		err = errors.New(`it needs "ak_public" and "tpm_quote", or "ak_pubkey" and a "quote" of the SHA256 bank; is this evidence of another kind?`)
	}
	return doc, err
}

func (doc *evidenceJSON) upstream() (crypto.PublicKey, map[string]signedQuote, error) {
	key, err := x509.ParsePKIXPublicKey(doc.KeyDER)
	if err != nil {
		return nil, nil, fmt.Errorf("ak_public: %w", err)
	}
	rest := bytes.NewBuffer(doc.Quote.Signature)
	signature, err := tpm2.DecodeSignature(rest)
	if err != nil || rest.Len() > 0 {
		return nil, nil, errors.New("the signature is not a TPMT_SIGNATURE with RSA or ECDSA")
	}
	return key, map[string]signedQuote{mainBank: {doc.Quote.Message, signature, doc.Quote.PCRs}}, nil
}

func (doc *evidenceJSON) anolis() (crypto.PublicKey, map[string]signedQuote, error) {
	text := []byte(doc.KeyPEM)
	if err := pki.CheckPKISize(text); err != nil {
		return nil, nil, fmt.Errorf("ak_pubkey: %w", err)
	}
	key, err := pki.ParsePublic(text)
	if err != nil {
		return nil, nil, fmt.Errorf("ak_pubkey: %w", err)
	}
	quotes := map[string]signedQuote{mainBank: doc.Banks.SHA256.quote()}
	if doc.Banks.SHA1 != nil {
		quotes["SHA1"] = doc.Banks.SHA1.quote()
	}
	return key, quotes, nil
}
