package tdx

import (
	"bytes"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"

	"github.com/rvctl/rvctl/internal/format/initdata"
	"github.com/rvctl/rvctl/internal/pki"
)

// Values from Intel's TDX DCAP Quoting Library API, appendix A.
const (
	keyTypeP256 = 2
	teeTypeTDX  = 0x81

	bodyTDX10, bodyTDX10Size = 2, 584
	bodyTDX15, bodyTDX15Size = 3, 648

	certDataPCKChain = 5
	certDataQEReport = 6

	p256Pair     = 64 // a signature or a public key
	qeReportSize = 384
)

// A field is a run of bytes, under the name of its claim.
type field struct {
	name string
	size int
}

var (
	headerFields = []field{{"version", 2}, {"att_key_type", 2}, {"tee_type", 4}, {"reserved", 4}, {"vendor_id", 16}, {"user_data", 20}}
	// Version 5 describes its body before giving it.
	descriptorFields = []field{{"type", 2}, {"size", 4}}
	tdx10Fields      = []field{
		{"tcb_svn", 16}, {"mr_seam", 48}, {"mrsigner_seam", 48}, {"seam_attributes", 8}, {"td_attributes", 8}, {"xfam", 8},
		{"mr_td", 48}, {"mr_config_id", 48}, {"mr_owner", 48}, {"mr_owner_config", 48},
		{"rtmr_0", 48}, {"rtmr_1", 48}, {"rtmr_2", 48}, {"rtmr_3", 48}, {"report_data", 64},
	}
	tdx15Fields = append(tdx10Fields[:len(tdx10Fields):len(tdx10Fields)], field{"tee_tcb_svn2", 16}, field{"mr_servicetd", 48})
)

// A Quote is a quote that [VerifyQuote] has accepted.
type Quote struct {
	header, descriptor, body map[string][]byte

	// The attestation key signs the fields above.
	signed, signature, attestationKey []byte
	// The platform's key (PCK) signs the quoting enclave's report, which names the attestation key.
	qeReport                qeReport
	qeSignature, qeAuthData []byte
	chain                   []*x509.Certificate // PCK, its authority, the root

	platform *platform
	rating   *rating // nil without collateral
}

// ReportData returns the 64 bytes that the guest chose.
func (q *Quote) ReportData() []byte { return q.body["report_data"] }

func (q *Quote) pck() *x509.Certificate       { return q.chain[0] }
func (q *Quote) authority() *x509.Certificate { return q.chain[1] }
func (q *Quote) root() *x509.Certificate      { return q.chain[2] }

// underDebug tests the whole first byte of the attributes: Intel reserves it
// for debugging and profiling, and calls a TD with any of its bits untrusted.
func (q *Quote) underDebug() bool { return q.body["td_attributes"][0] != 0 }

var errCutOff = errors.New("it is cut off, or a length in it is wrong")

// parseQuote ignores what follows the quote: attesters send their whole buffer.
func parseQuote(raw []byte) (*Quote, error) {
	s := cryptobyte.String(raw)
	q := &Quote{header: readFields(&s, headerFields)}
	if q.header == nil {
		return nil, errCutOff
	}
	version := number(q.header["version"])
	switch {
	case version != 4 && version != 5:
		return nil, fmt.Errorf("its version is %d, not 4 or 5; is this evidence of another kind?", version)
	case number(q.header["tee_type"]) != teeTypeTDX:
		return nil, fmt.Errorf("its TEE type is %#x, not TDX's %#x; is this evidence of another kind?", number(q.header["tee_type"]), teeTypeTDX)
	case number(q.header["att_key_type"]) != keyTypeP256:
		return nil, fmt.Errorf("its key type is %d; only %d, ECDSA P-256, is known", number(q.header["att_key_type"]), keyTypeP256)
	}
	layout := tdx10Fields
	if version == 5 {
		if q.descriptor = readFields(&s, descriptorFields); q.descriptor == nil {
			return nil, errCutOff
		}
		switch kind, size := number(q.descriptor["type"]), number(q.descriptor["size"]); {
		case kind == bodyTDX15 && size == bodyTDX15Size:
			layout = tdx15Fields
		case kind != bodyTDX10 || size != bodyTDX10Size:
			return nil, fmt.Errorf("its body has type %d and %d bytes; only the bodies of TDX 1.0 and 1.5 are known", kind, size)
		}
	}
	if q.body = readFields(&s, layout); q.body == nil {
		return nil, errCutOff
	}
	q.signed = raw[:len(raw)-len(s)]
	return q, q.parseSignatureData(s)
}

func (q *Quote) parseSignatureData(s cryptobyte.String) error {
	var data cryptobyte.String
	if !readSized(&s, 4, (*[]byte)(&data)) || !data.ReadBytes(&q.signature, p256Pair) || !data.ReadBytes(&q.attestationKey, p256Pair) {
		return errCutOff
	}
	qe, err := certificationData(data, certDataQEReport)
	if err != nil {
		return err
	}
	if !qe.CopyBytes(q.qeReport[:]) || !qe.ReadBytes(&q.qeSignature, p256Pair) || !readSized(&qe, 2, &q.qeAuthData) {
		return errCutOff
	}
	chain, err := certificationData(qe, certDataPCKChain)
	if err != nil {
		return err
	}
	if q.chain, err = pki.ParseCertificates(bytes.TrimRight(chain, "\x00")); err != nil {
		return fmt.Errorf("its PCK chain: %w", err)
	}
	if len(q.chain) != 3 {
		return fmt.Errorf("its PCK chain has %d certificates, not 3", len(q.chain))
	}
	return nil
}

// certificationData returns the content of a typed record that fills s.
func certificationData(s cryptobyte.String, want uint32) (cryptobyte.String, error) {
	var kind, content []byte
	if !s.ReadBytes(&kind, 2) || !readSized(&s, 4, &content) || !s.Empty() {
		return nil, errCutOff
	}
	if number(kind) != want {
		return nil, fmt.Errorf("its certification data has type %d, not %d: the quote must carry its PCK chain, since none is fetched", number(kind), want)
	}
	return content, nil
}

// readFields returns nil if s is too short.
func readFields(s *cryptobyte.String, layout []field) map[string][]byte {
	values := make(map[string][]byte, len(layout))
	for _, f := range layout {
		value := make([]byte, f.size)
		if !s.CopyBytes(value) {
			return nil
		}
		values[f.name] = value
	}
	return values
}

// readSized reads a little-endian length of the given width, and then that many bytes.
func readSized(s *cryptobyte.String, width int, out *[]byte) bool {
	var length []byte
	return s.ReadBytes(&length, width) && s.ReadBytes(out, int(number(length)))
}

// number reads up to four little-endian bytes.
func number(b []byte) uint32 {
	return binary.LittleEndian.Uint32(initdata.Fit(b, 4))
}

// A qeReport is the SGX report of the quoting enclave.
type qeReport [qeReportSize]byte

func (r *qeReport) miscSelect() uint32 { return number(r[16:20]) }
func (r *qeReport) attributes() []byte { return r[48:64] }
func (r *qeReport) debug() bool        { return r[48]&2 != 0 }
func (r *qeReport) signer() []byte     { return r[128:160] }
func (r *qeReport) product() int       { return int(number(r[256:258])) }
func (r *qeReport) svn() int           { return int(number(r[258:260])) }
func (r *qeReport) reportData() []byte { return r[320:] }
