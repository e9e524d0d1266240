package azure

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math/big"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/snp"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
)

// The layout of an HCL report: a header, the hardware's report, and JSON with a header of its own.
const (
	offHardwareReport = 32
	offReportType     = 1224
	offHashType       = 1228
	offDataLength     = 1232
	offData           = 1236

	hclTypeSNP = 2
	hclTypeTDX = 4
	hashSHA256 = 1

	attestationKeyID = "HCLAkPub"
	maxModulusSize   = 512
)

type hclReport struct {
	hardwareReport []byte
	data           []byte // JSON, not to be believed until open has matched it
}

func parseHCLReport(raw []byte, wantType uint32) (*hclReport, error) {
	if len(raw) < offData || !bytes.HasPrefix(raw, []byte("HCLA")) {
		return nil, errors.New(`the HCL report is cut off or does not start with "HCLA"`)
	}
	number := func(at int) uint32 { return binary.LittleEndian.Uint32(raw[at:]) }
	switch {
	case number(offReportType) != wantType:
		return nil, fmt.Errorf("the HCL report has type %d, where %d is az-snp-vtpm and %d is az-tdx-vtpm", number(offReportType), hclTypeSNP, hclTypeTDX)
	case number(offHashType) != hashSHA256:
		return nil, fmt.Errorf("the HCL report has hash type %d; only %d, SHA-256, is known", number(offHashType), hashSHA256)
	case uint64(number(offDataLength)) > uint64(len(raw)-offData):
		return nil, errors.New("the HCL report's data is cut off")
	}
	return &hclReport{hardwareReport: raw[offHardwareReport:][:snp.ReportSize], data: raw[offData:][:number(offDataLength)]}, nil
}

// open returns the vTPM's key and the user data, if the hardware's report data vouches for them.
func (h *hclReport) open(reportData []byte) (key crypto.PublicKey, userData []byte, err error) {
	if digest := sha256.Sum256(h.data); !bytes.HasPrefix(reportData, digest[:]) {
		return nil, nil, fault.Refuse(evidence.HCLMismatch, "the hardware report does not vouch for the HCL data, which holds the vTPM's key")
	}
	var doc struct {
		Keys []struct {
			ID       string         `json:"kid"`
			Type     string         `json:"kty"`
			Modulus  evidence.Bytes `json:"n"`
			Exponent evidence.Bytes `json:"e"`
		} `json:"keys"`
		UserData evidence.HexBytes `json:"user-data"`
	}
	if err := input.JSON(h.data, &doc); err != nil {
		return nil, nil, fmt.Errorf("the HCL report's data: %w", err)
	}
	for _, k := range doc.Keys {
		if k.ID == attestationKeyID && k.Type == "RSA" && len(k.Exponent) <= 4 && len(k.Modulus) <= maxModulusSize {
			return &rsa.PublicKey{N: new(big.Int).SetBytes(k.Modulus), E: int(new(big.Int).SetBytes(k.Exponent).Int64())}, doc.UserData, nil
		}
	}
	return nil, nil, fmt.Errorf("the HCL report's data has no RSA key named %s", attestationKeyID)
}

// checkUserData shows that the hardware report, too, was made for this challenge.
func checkUserData(userData, want []byte) error {
	if !bytes.HasPrefix(userData, want) {
		return fault.Refuse(evidence.ReportDataMismatch, "the hardware report is not bound to this runtime data: the HCL's user data is %x, expected %x", userData, want)
	}
	return nil
}
