package evidencetest

import (
	"bytes"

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
