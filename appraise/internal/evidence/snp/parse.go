package snp

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-sev-guest/abi"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
)

// parseEvidence returns the report's bytes and the certificates that came with them.
func parseEvidence(data []byte) ([]byte, []*x509.Certificate, error) {
	content, isJSON, err := evidence.Unwrap(data)
	switch {
	case err != nil:
		return nil, nil, err
	case isJSON:
		return parseJSON(content)
	case len(content) < ReportSize:
		return nil, nil, fmt.Errorf("a raw report has %d bytes, but this has only %d", ReportSize, len(content))
	}
	certs, err := parseCertTable(content[ReportSize:])
	if err != nil {
		return nil, nil, fmt.Errorf("what follows the report's %d bytes is not a certificate table (%w); is this evidence of another kind?", ReportSize, err)
	}
	return content[:ReportSize], certs, nil
}

var certTypes = []string{"VCEK", "VLEK", "ASK", "ASVK", "ARK"}

type certJSON struct {
	Type any            `json:"cert_type"` // a name, or an object for entries of other kinds
	Data evidence.Bytes `json:"data"`
}

func parseJSON(text []byte) ([]byte, []*x509.Certificate, error) {
	var doc struct {
		Report *reportJSON             `json:"attestation_report"`
		Chain  evidence.List[certJSON] `json:"cert_chain"`
	}
	if err := evidence.JSON(text, &doc); err != nil {
		return nil, nil, err
	}
	if doc.Report == nil {
		return nil, nil, errors.New(`there is no "attestation_report"; is this evidence of another kind?`)
	}
	raw, err := doc.Report.rebuild()
	if err != nil {
		return nil, nil, fmt.Errorf("attestation_report: %w", err)
	}
	var entries [][]byte
	for _, entry := range doc.Chain {
		_, isOther := entry.Type.(map[string]any)
		switch name, _ := entry.Type.(string); {
		case slices.Contains(certTypes, name):
			entries = append(entries, entry.Data)
		case !isOther && name != "CRL" && name != "Empty":
			return nil, nil, fmt.Errorf("cert_chain: %w", input.Unknown("cert_type", name, certTypes))
		}
	}
	certs, err := parseEntries(entries)
	if err != nil {
		return nil, nil, fmt.Errorf("cert_chain: %w", err)
	}
	return raw, certs, nil
}

// parseCertTable reads the table that the host appends to an extended report.
// abi.CertTable.Unmarshal is avoided because its bounds check overflows.
func parseCertTable(table []byte) ([]*x509.Certificate, error) {
	if evidence.IsZero(table) {
		return nil, nil
	}
	if err := pki.CheckPKISize(table); err != nil {
		return nil, err
	}
	header, err := abi.ParseSnpCertTableHeader(table)
	if err != nil {
		return nil, err
	}
	var entries [][]byte
	for _, entry := range header {
		start, end := uint64(entry.Offset), uint64(entry.Offset)+uint64(entry.Length)
		if end > uint64(len(table)) {
			return nil, errors.New("an entry lies past its end")
		}
		if slices.Contains([]string{abi.VcekGUID, abi.VlekGUID, abi.AskGUID, abi.AsvkGUID, abi.ArkGUID}, entry.GUID.String()) {
			entries = append(entries, table[start:end])
		}
	}
	return parseEntries(entries)
}

func parseEntries(entries [][]byte) ([]*x509.Certificate, error) {
	var all []*x509.Certificate
	for _, entry := range entries {
		certs, err := pki.ParseCertificates(entry)
		if err != nil {
			return nil, err
		}
		if all = append(all, certs...); len(all) > pki.MaxCertificates {
			return nil, fmt.Errorf("more than the limit of %d certificates", pki.MaxCertificates)
		}
	}
	return all, nil
}
