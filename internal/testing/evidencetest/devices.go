package evidencetest

import (
	"bytes"
	"crypto/sha512"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/hex"
	"slices"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// PSAClaims returns the claims of an RFC 9783 token, by CBOR key, with one component of the type "BL".
func PSAClaims(g Guest) map[int]any {
	lifecycle := 0x3000
	if g.Debug {
		lifecycle = 0x5000
	}
	return map[int]any{
		265: "tag:psacertified.org,2023:psa#tfm", 10: widened(g.ReportData, 32),
		256: bytes.Repeat([]byte{1}, 33), 2394: -1, 2395: lifecycle, 2396: bytes.Repeat([]byte{0xaa}, 32),
		2399: []map[int]any{{1: "BL", 2: widened(g.Measurement, 32), 5: bytes.Repeat([]byte{5}, 32)}},
	}
}

// PSA returns the claims as a COSE_Sign1 message. The issuer must sign with ES256.
func (i *Issuer) PSA(claims map[int]any) []byte {
	encode := func(v any) []byte { return testkit.Must(cbor.Marshal(v)) }
	protected, payload := encode(map[int]int{1: -7}), encode(claims)
	signature := i.sign(encode([]any{"Signature1", protected, []byte{}, payload}))
	return encode(cbor.Tag{Number: 18, Content: []any{protected, map[int]int{}, payload, signature}})
}

// A GPU stands in for a Hopper GPU and NVIDIA's device authority.
type GPU struct {
	Root, Leaf Authority
	// FirmwareID is what its reports name; at first, what its certificate does.
	FirmwareID []byte
}

// NewGPU returns a GPU with the driver 1.2.3 and the VBIOS 04.03.02.01.05.
func NewGPU(t testing.TB) *GPU {
	t.Helper()
	id := bytes.Repeat([]byte{0xf1}, 48)
	root := Authority{}.issue("Test device CA", newP384(), true)
	extension := pkix.Extension{Id: asn1.ObjectIdentifier{2, 23, 133, 5, 4, 1}, Value: toDER(id)}
	return &GPU{Root: root, Leaf: root.issue("Test GPU", newP384(), false, extension), FirmwareID: id}
}

// Roots returns the value for evidence.Options.TestRoots.
func (g *GPU) Roots() []*x509.Certificate { return []*x509.Certificate{g.Root.Cert} }

// Evidence returns Trustee's JSON, with the same report count times. Its one measurement is c0ffee.
func (g *GPU) Evidence(nonce []byte, count int) []byte {
	sized := func(b ...byte) []byte { return append([]byte{byte(len(b)), 0}, b...) }
	block := slices.Concat([]byte{1, 1}, sized(slices.Concat([]byte{1}, sized(0xc0, 0xff, 0xee))...))
	opaque := slices.Concat(
		[]byte{3, 0}, sized([]byte("1.2.3\x00")...), []byte{6, 0}, sized(1, 2, 3, 4, 5, 0, 0, 0), []byte{20, 0}, sized(g.FirmwareID...))
	report := slices.Concat(
		[]byte{0x11, 0xe0, 1, 0xff}, widened(nonce, 32), []byte{0},
		[]byte{0x11, 0x60, 0, 0, 1, byte(len(block)), 0, 0}, block, make([]byte, 32), sized(opaque...))
	digest := sha512.Sum384(report)
	device := object{
		"arch": "Hopper", "uuid": "unsigned", "certificate": PEM(g.Leaf.Cert, g.Root.Cert),
		"evidence": hex.EncodeToString(append(report, signECDSA(g.Leaf.Key, digest[:])...)),
	}
	return toJSON(object{"device_evidence_list": slices.Repeat([]object{device}, count)})
}
