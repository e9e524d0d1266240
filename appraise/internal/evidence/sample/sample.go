// Package sample reads Trustee's sample evidence. Nothing signs it, so anyone can
// write it and it proves nothing.
package sample

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustee"
)

// maxSize bounds the evidence, all of which goes into the token.
const maxSize = 1 << 20

// Verify is an [evidence.Verifier] that checks only the runtime data.
func Verify(data []byte, opts evidence.Options) (*evidence.Result, error) {
	var sample struct {
		SVN             *string `json:"svn"`
		ReportData      []byte  `json:"report_data"`
		MeasureRegister string  `json:"measure_register"`
	}
	if len(data) > maxSize {
		return nil, fmt.Errorf("is larger than the limit of %d MiB for sample evidence", maxSize>>20)
	}
	text, err := input.Text(data)
	if err != nil {
		return nil, err
	}
	if err := evidence.JSON(text, &sample); err != nil {
		return nil, err
	}
	if sample.SVN == nil {
		return nil, errors.New(`is not sample evidence, which looks like {"svn": "1", "report_data": "<base64>"}`)
	}

	result := &evidence.Result{Claims: map[string]any{
		"svn":         *sample.SVN,
		"report_data": base64.StdEncoding.EncodeToString(sample.ReportData),
	}}
	result.NoteUnread(text, sample)
	if opts.ReportData != nil {
		if err := result.BindReportData("report_data", sample.ReportData, opts.ReportData); err != nil {
			return nil, err
		}
	}
	if opts.Trustee == trustee.Anolis {
		result.Claims["measure_register"] = sample.MeasureRegister
		return result, nil
	}
	// Trustee's constants, which its default policy compares with reference values.
	result.Claims["launch_digest"] = "abcde"
	result.Claims["platform_version"] = map[string]any{"major": json.Number("1"), "minor": json.Number("4")}
	result.Claims["debug"] = false
	if opts.InitData != nil {
		result.Claims["init_data"] = base64.StdEncoding.EncodeToString(opts.InitData)
	}
	return result, nil
}
