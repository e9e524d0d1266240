package evidence

import (
	"bytes"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/initdata"
)

// BindReportData checks that the named field of the evidence holds want.
func (r *Result) BindReportData(field string, got, want []byte) error {
	if !bytes.Equal(got, want) {
		return fault.Refuse(ReportDataMismatch, "the evidence is not bound to this runtime data: %s is %x, expected %x", field, got, want)
	}
	// A guest that was given no nonce reports zeros, so matching them shows nothing.
	r.FreshnessChecked = !IsZero(want)
	r.Passed("report-data")
	return nil
}

// BindInitData checks that the named field of the evidence holds want.
func (r *Result) BindInitData(field string, got, want []byte) error {
	if !bytes.Equal(got, want) {
		return fault.Refuse(InitDataMismatch, "the evidence is not bound to this init data: %s is %x, expected %x", field, got, want)
	}
	r.InitDataChecked = true
	r.Passed("init-data")
	return nil
}

// BindFields checks the bindings that opts asks for against two fields of fixed
// size, as SNP and TDX have them.
func (r *Result) BindFields(opts Options, reportData []byte, initField string, initData []byte) error {
	if opts.ReportData != nil {
		if err := r.BindReportData("REPORT_DATA", reportData, initdata.Fit(opts.ReportData, len(reportData))); err != nil {
			return err
		}
	}
	if opts.InitData != nil {
		return r.BindInitData(initField, initData, initdata.Fit(opts.InitData, len(initData)))
	}
	return nil
}

// IsZero reports whether b holds nothing but zeros.
func IsZero(b []byte) bool {
	return len(bytes.TrimLeft(b, "\x00")) == 0
}
