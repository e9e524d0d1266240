// Package tdx verifies Intel TDX quotes of versions 4 and 5, replays their event
// logs, and rates the platform from Intel's collateral.
//
// go-tdx-guest v0.3.1 cannot read version 5, and without collateral it accepts a
// quote from any enclave. It rejects real collateral over the letter case of the
// FMSPC, and treats every status but UpToDate as an error, where Trustee leaves
// that to the policy. So only tests use it, to cross-check quotes of version 4.
package tdx

import (
	"errors"
	"fmt"
	"maps"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/fault"
)

// Verify is the [evidence.Verifier] for Trustee's JSON and for a raw quote.
func Verify(data []byte, opts evidence.Options) (*evidence.Result, error) {
	doc, err := parseEvidence(data)
	if err != nil {
		return nil, fmt.Errorf("TDX evidence: %w", err)
	}
	quote, result, err := VerifyQuote(doc.Quote, opts)
	if err != nil {
		return nil, err
	}
	result.NoteUnread(data, doc)
	if err := checkLogs(doc, quote, result, opts.Trustee); err != nil {
		return nil, err
	}
	if err := result.BindFields(opts, quote.ReportData(), "MRCONFIGID", quote.body["mr_config_id"]); err != nil {
		return nil, err
	}
	if quote.rating != nil && opts.Trustee.TDXNestsTCB() {
		result.Claims["tcb_verification"] = quote.rating.nestedClaims()
	} else {
		maps.Copy(result.Claims, quote.TCBClaims())
	}
	return result, nil
}

// VerifyQuote checks a raw quote up to Intel's root, and against the collateral
// if opts has any. It checks no binding, and leaves out [Quote.TCBClaims].
func VerifyQuote(raw []byte, opts evidence.Options) (*Quote, *evidence.Result, error) {
	quote, err := parseQuote(raw)
	if err != nil {
		return nil, nil, fmt.Errorf("TDX quote: %w", err)
	}
	now := opts.Now()
	if err := quote.verifySignatures(opts.TestRoots, now); err != nil {
		return nil, nil, err
	}
	if quote.platform, err = parsePlatform(quote.pck()); err != nil {
		return nil, nil, err
	}
	result := &evidence.Result{
		Claims:  quote.claims(opts.Trustee),
		Digests: map[string][]byte{},
		Debug:   quote.underDebug(),
		TCB:     &evidence.TCB{},
		Checks:  []string{"quote-signature", "intel-chain", "quoting-enclave"},
	}
	for _, name := range []string{"mr_td", "mr_config_id", "rtmr_0", "rtmr_1", "rtmr_2", "rtmr_3"} {
		result.Digests[name] = quote.body[name]
	}
	if opts.Collateral == nil {
		return quote, result, nil
	}
	collateral, err := verifyCollateral(opts.Collateral, quote, now)
	if fault.Reason(err) == evidence.CertificateRevoked {
		return nil, nil, err
	} else if err != nil {
		return nil, nil, &CollateralError{err}
	}
	result.Passed("revocation")
	if quote.rating, err = rate(quote, collateral); err != nil {
		return nil, nil, err
	}
	result.TCB = &evidence.TCB{Checked: true, Status: quote.rating.Status, Advisories: quote.rating.Advisories}
	result.Passed("tcb-status")
	return quote, result, nil
}

type evidenceJSON struct {
	Quote    evidence.Bytes `json:"quote"`
	EventLog evidence.Bytes `json:"cc_eventlog"`
	AgentLog string         `json:"aa_eventlog"` // only from older attesters
}

func parseEvidence(data []byte) (*evidenceJSON, error) {
	content, isJSON, err := evidence.Unwrap(data)
	if err != nil || !isJSON {
		return &evidenceJSON{Quote: content}, err
	}
	var doc evidenceJSON
	if err := evidence.JSON(content, &doc); err != nil {
		return nil, err
	}
	if len(doc.Quote) == 0 {
		return nil, errors.New(`there is no "quote"; is this evidence of another kind?`)
	}
	return &doc, nil
}
