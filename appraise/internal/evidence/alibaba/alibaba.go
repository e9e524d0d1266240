// Package alibaba verifies tokens of Alibaba Cloud's attestation service, and
// Trustee's simple tokens, which have the same "tcb-status" claim.
package alibaba

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/jwt"
	"github.com/rvctl/rvctl/internal/format/claims"
)

// Verify is an [evidence.Verifier]. The claims are the members of "tcb-status",
// whose keys are flat, such as "tdx.quote.body.mr_td".
func Verify(token []byte, opts evidence.Options) (*evidence.Result, error) {
	result := &evidence.Result{Digests: map[string][]byte{}}
	set, err := jwt.Profile{Algorithms: jwt.Asymmetric()}.Verify(token, opts, result)
	if err != nil {
		return nil, err
	}
	status, err := tcbStatus(set)
	if err != nil {
		return nil, err
	}
	result.Claims = status

	for _, name := range []string{"mr_td", "mr_config_id", "rtmr_0", "rtmr_1", "rtmr_2", "rtmr_3"} {
		if digest := jwt.Hex(claims.String(status, "tdx.quote.body."+name)); len(digest) > 0 {
			result.Digests[name] = digest
		}
	}
	result.Debug = !debugIsOff(status)
	result.TCB = rating(status)

	reportData := claims.String(status, "tdx.quote.body.report_data")
	if reportData == "" {
		reportData = claims.String(status, "sgx.body.report_data")
	}
	if err := jwt.Bind(jwt.Fitted(opts, 64, 48), jwt.Hex(reportData), result.Digests["mr_config_id"], result); err != nil {
		return nil, err
	}
	status["report_data"] = reportData
	status["init_data"] = claims.String(status, "tdx.quote.body.mr_config_id")
	return result, nil
}

// tcbStatus reads the claim as JSON in a string or, in older tokens, as an object.
func tcbStatus(set map[string]any) (map[string]any, error) {
	switch value := set["tcb-status"].(type) {
	case map[string]any:
		return value, nil
	case string:
		status, err := claims.DecodeObject([]byte(value))
		if err != nil {
			return nil, fmt.Errorf("the token's tcb-status: %w", err)
		}
		return status, nil
	}
	return nil, errors.New("the token has no tcb-status; for an EAR, use --tee ear")
}

// rating reads upstream Trustee's claims or Anolis's. The service checks signatures;
// only a status from current collateral shows that it also rated the platform.
func rating(status map[string]any) *evidence.TCB {
	word := cmp.Or(claims.String(status, "tdx.tcb_status"), claims.String(status, "tdx.tcb_verification.tcb_status"))
	current := slices.Contains([]any{nil, "0"}, status["tdx.collateral_expiration_status"]) &&
		slices.Contains([]any{nil, false, "false"}, status["tdx.tcb_verification.collateral_expired"])
	if word == "" || word == evidence.UpToDate && !current {
		return &evidence.TCB{}
	}
	return &evidence.TCB{Checked: true, Status: word}
}

// debugIsOff wants the attributes or the flag to say so, and neither to say otherwise.
func debugIsOff(status map[string]any) bool {
	flag, hasFlag := status["tdx.td_attributes.debug"]
	if hasFlag && flag != false && flag != "false" {
		return false
	}
	if attributes := jwt.Hex(claims.String(status, "tdx.quote.body.td_attributes")); len(attributes) > 0 {
		return attributes[0] == 0 // the whole byte is for debugging and profiling
	}
	if attributes := jwt.Hex(claims.String(status, "sgx.body.attributes.flags")); len(attributes) > 0 {
		return attributes[0]&2 == 0
	}
	return hasFlag
}
