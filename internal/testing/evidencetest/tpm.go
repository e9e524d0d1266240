package evidencetest

import (
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// A TPM holds an attestation key.
type TPM struct {
	// Selection is the TPML_PCR_SELECTION of its quotes: at first, all 24 PCRs of the SHA-256 bank.
	Selection []byte
	// Unquoted lists the PCRs whose values it leaves out.
	Unquoted []int

	*Issuer // of the attestation key
}

// NewTPM returns a TPM with a new RSA key.
func NewTPM(t testing.TB) *TPM {
	t.Helper()
	return &TPM{Issuer: NewIssuer(t, "RS256"), Selection: []byte{0, 0, 0, 1, 0, 0x0b, 3, 0xff, 0xff, 0xff}}
}

// InitDataPCR returns PCR 8 of a guest that was started with this init-data digest.
func InitDataPCR(digest []byte) []byte {
	sum := sha256.Sum256(append(make([]byte, 32), digest...))
	return sum[:]
}

func (m *TPM) quote(g Guest) (message, signature []byte, pcrs [][]byte) {
	for n := range 24 {
		if !slices.Contains(m.Unquoted, n) {
			pcrs = append(pcrs, g.pcr(n))
		}
	}
	pcrDigest := sha256.Sum256(slices.Concat(pcrs...))
	name := append([]byte{0, 0x0b}, make([]byte, 32)...)
	clockAndFirmware := make([]byte, 17+8)
	message = slices.Concat([]byte("\xffTCG\x80\x18"), sized(name), sized(g.ReportData), clockAndFirmware, m.Selection, sized(pcrDigest[:]))
	return message, m.sign(message), pcrs
}

func (g Guest) pcr(n int) []byte {
	value := widened(g.PCRs[n], 32)
	for _, e := range g.Boot {
		if int(e.Index) == n && e.Type != 3 {
			sum := sha256.Sum256(append(value, e.Digest...))
			value = sum[:]
		}
	}
	return value
}

// TPMLog returns a log of events whose digests are SHA-256, or nil if there are none.
func TPMLog(events []Event) []byte {
	if len(events) == 0 {
		return nil
	}
	return eventLog(events, 0x0b, sha256.Size)
}

// Evidence returns a quote as upstream Trustee's JSON. The nonce is ReportData as it is.
func (m *TPM) Evidence(g Guest) []byte {
	message, signature, pcrs := m.quote(g)
	rsassaSHA256 := []byte{0, 0x14, 0, 0x0b}
	return toJSON(object{"ak_public": testkit.PublicDER(m.key), "tpm_quote": object{
		"message": message, "signature": slices.Concat(rsassaSHA256, sized(signature)), "pcrs": each(pcrs, hex.EncodeToString),
	}})
}

// AnolisEvidence returns a quote as the JSON of Anolis's Trustee.
func (m *TPM) AnolisEvidence(g Guest) []byte {
	message, signature, pcrs := m.quote(g)
	return toJSON(object{"ak_pubkey": string(m.PublicPEM()), "eventlog": TPMLog(g.Boot), "quote": object{
		"SHA256": object{"attest_body": message, "attest_sig": signature, "pcrs": each(pcrs, hex.EncodeToString)},
	}})
}

// AzureSNP returns az-snp-vtpm evidence of version 0, 1 or 2, with m as the vTPM.
func (m *TPM) AzureSNP(amd *AMD, version int, g Guest) []byte {
	runtime, hardware := m.hclData(version, g)
	quote, hcl := m.azureQuote(version, g), azureBytes(version, hclReport(amd.Report(hardware), 2, runtime))
	if version == 0 {
		return toJSON(object{"quote": quote, "report": hcl, "vcek": string(PEM(amd.Leaf.Cert))})
	}
	return toJSON(object{"version": version, "tpm_quote": quote, "hcl_report": hcl, "vcek": azureBytes(version, amd.Leaf.Cert.Raw)})
}

// AzureTDX returns az-tdx-vtpm evidence of version 0, 1 or 2, with m as the vTPM.
func (m *TPM) AzureTDX(intel *Intel, version int, g Guest) []byte {
	runtime, hardware := m.hclData(version, g)
	doc := object{
		"tpm_quote":  m.azureQuote(version, g),
		"hcl_report": azureBytes(version, hclReport(make([]byte, 1184), 4, runtime)),
		"td_quote":   azureBytes(version, intel.Quote(hardware)),
	}
	if version > 0 {
		doc["version"] = version
	}
	return toJSON(doc)
}

// hclData returns the paravisor's JSON, and the guest whose hardware report vouches for it.
func (m *TPM) hclData(version int, g Guest) ([]byte, Guest) {
	userData := make([]byte, 64)
	if version >= 2 {
		copy(userData, g.ReportData)
	}
	runtime := toJSON(object{
		"keys":      []object{{"kid": "HCLAkPub", "kty": "RSA", "e": "AQAB", "n": base64.RawURLEncoding.EncodeToString(m.key.(*rsa.PrivateKey).N.Bytes())}},
		"user-data": strings.ToUpper(hex.EncodeToString(userData)),
	})
	digest := sha256.Sum256(runtime)
	g.ReportData = digest[:]
	return runtime, g
}

func hclReport(hardware []byte, reportType int, runtime []byte) []byte {
	return slices.Concat([]byte("HCLA"), le32(1), le32(1236+len(runtime)), le32(2), make([]byte, 16), hardware,
		le32(20+len(runtime)), le32(1), le32(reportType), le32(1), le32(len(runtime)), runtime, make([]byte, 64))
}

func (m *TPM) azureQuote(version int, g Guest) object {
	message, signature, pcrs := m.quote(g)
	if version == 0 {
		return object{"message": numbers(message), "signature": numbers(signature), "pcrs": each(pcrs, numbers)}
	}
	return object{"message": hex.EncodeToString(message), "signature": hex.EncodeToString(signature), "pcrs": each(pcrs, hex.EncodeToString)}
}

func azureBytes(version int, b []byte) any {
	if version == 0 {
		return numbers(b)
	}
	return base64.URLEncoding.EncodeToString(b)
}

func each[T any](values [][]byte, spell func([]byte) T) []T {
	var list []T
	for _, value := range values {
		list = append(list, spell(value))
	}
	return list
}

// sized returns b as a TPM2B.
func sized(b []byte) []byte {
	return append(binary.BigEndian.AppendUint16(nil, uint16(len(b))), b...)
}
