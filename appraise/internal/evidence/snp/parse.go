package snp

import (
	"cmp"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-sev-guest/abi"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
)

// parsed is a report's bytes and what came with them.
type parsed struct {
	raw   []byte
	certs []*x509.Certificate
	// others has the types of the table's entries that are no certificates.
	others []string
}

func parseEvidence(data []byte) (*parsed, error) {
	content, isJSON, err := evidence.Unwrap(data)
	switch {
	case err != nil:
		return nil, err
	case isJSON:
		return parseJSON(content)
	case len(content) < ReportSize:
		return nil, fmt.Errorf("a raw report has %d bytes, but this has only %d", ReportSize, len(content))
	}
	if err := checkVersion(binary.LittleEndian.Uint32(content[offVersion:])); err != nil {
		return nil, fmt.Errorf("%w; is this evidence of another kind?", err)
	}
	p := &parsed{raw: content[:ReportSize]}
	if err := p.readCertTable(content[ReportSize:]); err != nil {
		return nil, fmt.Errorf("what follows the report's %d bytes is not a certificate table (%w); is this evidence of another kind?", ReportSize, err)
	}
	return p, nil
}

// checkVersion comes before anything else is read: another version may have another layout.
func checkVersion(version uint32) error {
	if version < minVersion || version > maxVersion {
		return fmt.Errorf("the report has the unsupported version %d; only %d to %d are known", version, minVersion, maxVersion)
	}
	return nil
}

var certTypes = []string{"VCEK", "VLEK", "ASK", "ASVK", "ARK"}

// otherType is Trustee's name for an entry of the table with an unknown GUID.
const otherType = "OTHER"

type certJSON struct {
	Type any            `json:"cert_type"` // a name, or an object for entries of other kinds
	Data evidence.Bytes `json:"data"`
}

type evidenceJSON struct {
	Report *reportJSON             `json:"attestation_report"`
	Chain  evidence.List[certJSON] `json:"cert_chain"`
}

func parseJSON(text []byte) (*parsed, error) {
	var doc evidenceJSON
	if err := evidence.JSON(text, &doc); err != nil {
		return nil, err
	}
	if doc.Report == nil {
		return nil, errors.New(`there is no "attestation_report"; is this evidence of another kind?`)
	}
	raw, err := doc.Report.rebuild()
	if err := cmp.Or(checkVersion(doc.Report.Version), err); err != nil {
		return nil, fmt.Errorf("attestation_report: %w", err)
	}
	p := &parsed{raw: raw}
	for _, entry := range doc.Chain {
		_, isOther := entry.Type.(map[string]any)
		switch name, _ := entry.Type.(string); {
		case slices.Contains(certTypes, name):
			err = p.addCerts(entry.Data)
		case isOther || name == "CRL":
			p.others = append(p.others, cmp.Or(name, otherType))
		case name != "Empty":
			err = input.Unknown("cert_type", name, certTypes)
		}
		if err != nil {
			return nil, fmt.Errorf("cert_chain: %w", err)
		}
	}
	return p, nil
}

// readCertTable reads the table that the host appends to an extended report.
// abi.CertTable.Unmarshal is avoided because its bounds check overflows.
func (p *parsed) readCertTable(table []byte) error {
	if evidence.IsZero(table) {
		return nil
	}
	if err := pki.CheckPKISize(table); err != nil {
		return err
	}
	header, err := abi.ParseSnpCertTableHeader(table)
	if err != nil {
		return err
	}
	for _, entry := range header {
		start, end := uint64(entry.Offset), uint64(entry.Offset)+uint64(entry.Length)
		if end > uint64(len(table)) {
			return errors.New("an entry lies past its end")
		}
		if !slices.Contains([]string{abi.VcekGUID, abi.VlekGUID, abi.AskGUID, abi.AsvkGUID, abi.ArkGUID}, entry.GUID.String()) {
			p.others = append(p.others, otherType)
		} else if err := p.addCerts(table[start:end]); err != nil {
			return err
		}
	}
	return nil
}

func (p *parsed) addCerts(entry []byte) error {
	certs, err := pki.ParseCertificates(entry)
	if p.certs = append(p.certs, certs...); len(p.certs) > pki.MaxCertificates {
		return fmt.Errorf("more than the limit of %d certificates", pki.MaxCertificates)
	}
	return err
}
