// Package maa verifies tokens of Microsoft Azure Attestation.
package maa

import (
	"bytes"
	"encoding/hex"
	"fmt"

	"github.com/go-jose/go-jose/v4"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/jwt"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/input"
)

// Verify is an [evidence.Verifier]. The claims are the token's own.
func Verify(token []byte, opts evidence.Options) (*evidence.Result, error) {
	result := &evidence.Result{Digests: map[string][]byte{}}
	set, err := jwt.Profile{Algorithms: []jose.SignatureAlgorithm{jose.RS256}}.Verify(token, opts, result)
	if err != nil {
		return nil, err
	}
	result.Claims = set

	var reportData, initData []byte
	switch kind := claims.String(set, "x-ms-attestation-type"); kind {
	case "azurevm":
		// The report's own data and host data are the paravisor's, not the guest's.
		readSNP(claims.Get(set, "x-ms-isolation-tee"), result)
		reportData = input.Base64(claims.String(set, "x-ms-runtime", "client-payload", "nonce"))
	case "sevsnpvm":
		readSNP(set, result)
		reportData, initData = jwt.Hex(claims.String(set, "x-ms-sevsnpvm-reportdata")), result.Digests["host_data"]
		opts = jwt.Fitted(opts, 64, 32)
	case "sgx":
		result.Debug = set["x-ms-sgx-is-debuggable"] != false
		// The service has checked that the report data is the hash of the enclave-held data.
		if reportData = input.Base64(claims.String(set, "x-ms-sgx-ehd")); !bytes.Equal(reportData, opts.ReportData) {
			reportData = jwt.Hex(claims.String(set, "x-ms-sgx-report-data"))
			opts = jwt.Fitted(opts, 64, 0)
		}
	case "":
		return nil, fmt.Errorf("the token is not Azure's: it has no %q", "x-ms-attestation-type")
	default:
		result.Debug = true // nothing shows that it is off
	}
	if err := jwt.Bind(opts, reportData, initData, result); err != nil {
		return nil, err
	}
	set["report_data"] = hex.EncodeToString(reportData)
	set["init_data"] = hex.EncodeToString(initData)
	return result, nil
}

func readSNP(set any, result *evidence.Result) {
	result.Debug = claims.Get(set, "x-ms-sevsnpvm-is-debuggable") != false
	for name, claim := range map[string]string{"measurement": "x-ms-sevsnpvm-launchmeasurement", "host_data": "x-ms-sevsnpvm-hostdata"} {
		if digest := jwt.Hex(claims.String(set, claim)); len(digest) > 0 {
			result.Digests[name] = digest
		}
	}
}
