package appraise

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fxamacker/cbor/v2"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/snp"
	"github.com/rvctl/rvctl/internal/input"
)

// DetectTEE returns the one of [TEEs] whose form the evidence has. It verifies nothing.
// It fails if the evidence has the marks of several kinds, and never returns "sample".
//
// A guest writes its own evidence, and so chooses the answer. A caller that accepts
// only some kinds must name the TEE instead.
func DetectTEE(data []byte) (string, error) {
	if len(data) > input.MaxSize {
		return "", fmt.Errorf("the evidence is %w", input.ErrTooLarge)
	}
	text, _ := input.Text(data)
	text = bytes.TrimSpace(text)
	var marks map[string]bool
	var cause error
	switch {
	case bytes.HasPrefix(text, []byte("[")):
		marks, cause = listMarks(text)
	case bytes.HasPrefix(text, []byte("{")):
		marks, cause = objectMarks(text)
	case bytes.Count(text, []byte(".")) == 2:
		marks, cause = tokenMarks(text)
	default:
		marks, cause = rawMarks(data)
	}

	fitting := slices.DeleteFunc(TEEs(), func(tee string) bool { return !marks[tee] })
	switch {
	case cause != nil:
		return "", fmt.Errorf("cannot tell the TEE: %w", cause)
	case len(fitting) == 0:
		return "", errors.New("cannot tell the TEE: the evidence has the form of none of " + strings.Join(TEEs(), ", "))
	case len(fitting) > 1:
		return "", errors.New("cannot tell the TEE: the evidence could be " + strings.Join(fitting, " or "))
	case fitting[0] == "sample":
		return "", errors.New("this looks like sample evidence, which anyone can write, so it is never detected")
	}
	return fitting[0], nil
}

// members are those of a JSON object.
type members map[string]jsontext.Value

func (m members) has(name string) bool { return len(m[name]) > 0 && m[name].Kind() != 'n' }

// bytes returns nil for a member that is no byte string.
func (m members) bytes(name string) []byte {
	var content evidence.Bytes
	_ = evidence.JSON(m[name], &content)
	return content
}

func objectMarks(text []byte) (map[string]bool, error) {
	var m members
	err := evidence.JSON(text, &m)
	azure := m.has("hcl_report") || m.has("report") && m.has("quote")
	return map[string]bool{
		"snp":         m.has("attestation_report"),
		"tdx":         isTDXQuote(m.bytes("quote")), // SGX's evidence has a quote too
		"az-snp-vtpm": azure && (m.has("vcek") || !m.has("td_quote")),
		"az-tdx-vtpm": azure && m.has("td_quote"),
		"tpm":         m.has("ak_public") && m.has("tpm_quote") || m.has("ak_pubkey") && m.has("quote"),
		"nvidia":      m.has("device_evidence_list"),
		"sample":      m.has("svn"),
	}, err
}

// listMarks knows NVIDIA's two lists: a detached EAT, and the devices' reports.
func listMarks(text []byte) (map[string]bool, error) {
	var items []jsontext.Value
	if err := evidence.JSON(text, &items); err != nil || len(items) == 0 {
		return nil, err
	}
	var head []string
	var device members
	isEAT := evidence.JSON(items[0], &head) == nil && len(head) == 2 && head[0] == "JWT"
	isReports := evidence.JSON(items[0], &device) == nil && device.has("arch") && device.has("evidence")
	return map[string]bool{"nvidia": isEAT || isReports}, nil
}

func tokenMarks(token []byte) (map[string]bool, error) {
	var m members
	if evidence.JSON(input.Base64(string(bytes.Split(token, []byte("."))[1])), &m) != nil {
		return nil, errors.New("the evidence is text, but not JSON, a JWT, hex or base64")
	}
	return map[string]bool{
		"maa":     m.has("x-ms-attestation-type"),
		"alibaba": m.has("tcb-status"),
		"ear":     m.has("eat_profile") && m.has("submods"),
	}, nil
}

func rawMarks(data []byte) (map[string]bool, error) {
	raw, _, err := evidence.Unwrap(data)
	return map[string]bool{
		"snp":    isSNPReport(raw),
		"tdx":    isTDXQuote(raw),
		"psa":    isPSAToken(raw),
		"nvidia": bytes.HasPrefix(raw, []byte{0x11, 0xe0}), // SPDM 1.1, GET_MEASUREMENTS
	}, err
}

// isSNPReport looks for a small version, and ECDSA P-384 as the signature's algorithm.
func isSNPReport(raw []byte) bool {
	return len(raw) >= snp.ReportSize && binary.LittleEndian.Uint32(raw) < 256 && binary.LittleEndian.Uint32(raw[0x34:]) == 1
}

// isTDXQuote looks behind the version for ECDSA P-256 as the key's type, and TDX as the TEE's.
func isTDXQuote(raw []byte) bool {
	return len(raw) >= 8 && bytes.Equal(raw[2:8], []byte{2, 0, 0x81, 0, 0, 0})
}

// isPSAToken looks for a COSE message with an implementation id, under either of its keys.
func isPSAToken(raw []byte) bool {
	var message []cbor.RawMessage
	var payload []byte
	var set map[any]cbor.RawMessage
	if cbor.Unmarshal(raw, &message) != nil || len(message) != 4 || cbor.Unmarshal(message[2], &payload) != nil || cbor.Unmarshal(payload, &set) != nil {
		return false
	}
	return set[uint64(2396)] != nil || set[int64(-75003)] != nil
}
