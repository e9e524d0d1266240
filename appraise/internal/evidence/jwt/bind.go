package jwt

import (
	"encoding/hex"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/initdata"
)

// Bind checks the runtime data and init data, where they are given, against what
// a token says of them. A field that the token lacks is empty, and binds nothing.
func Bind(opts evidence.Options, reportData, initData []byte, result *evidence.Result) error {
	if opts.ReportData != nil {
		if len(reportData) == 0 {
			return fault.Refuse(evidence.ReportDataMismatch, "the token is bound to no runtime data")
		}
		if err := result.BindReportData("its nonce", reportData, opts.ReportData); err != nil {
			return err
		}
	}
	if opts.InitData == nil {
		return nil
	}
	if len(initData) == 0 {
		return fault.Refuse(evidence.InitDataMismatch, "the token is bound to no init data")
	}
	return result.BindInitData("its digest", initData, opts.InitData)
}

// Fitted returns opts with the expected values cut or padded to the hardware's
// fields. A size of zero leaves a value as it is.
func Fitted(opts evidence.Options, reportDataSize, initDataSize int) evidence.Options {
	if opts.ReportData != nil && reportDataSize > 0 {
		opts.ReportData = initdata.Fit(opts.ReportData, reportDataSize)
	}
	if opts.InitData != nil && initDataSize > 0 {
		opts.InitData = initdata.Fit(opts.InitData, initDataSize)
	}
	return opts
}

// Padded lengthens want to a field whose true size is not known, and so never cuts it.
func Padded(want, field []byte) []byte {
	if want == nil || len(want) >= len(field) {
		return want
	}
	return initdata.Fit(want, len(field))
}

// Hex decodes a claim, and returns nil if it is not hex.
func Hex(claim string) []byte {
	data, err := hex.DecodeString(claim)
	if err != nil {
		return nil
	}
	return data
}
