package release

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/asn1"
	"encoding/hex"
	"fmt"
	"io"
	"math/big"
	"testing"

	"github.com/rvctl/rvctl/internal/pki"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// sampleSigner signs the RFC's message, which is no DSSE envelope, with the
// randomness and the hash that it is given.
type sampleSigner struct{ *ecdsa.PrivateKey }

func (s sampleSigner) Sign(random io.Reader, _ []byte, opts crypto.SignerOpts) ([]byte, error) {
	h := opts.HashFunc().New()
	h.Write([]byte("sample"))
	return s.PrivateKey.Sign(random, h.Sum(nil), opts)
}

// The vectors are those of RFC 6979, A.2.5 with SHA-256 and A.2.6 with SHA-384.
func TestECDSAFollowsRFC6979(t *testing.T) {
	for _, v := range []struct {
		curve   elliptic.Curve
		x, r, s string
	}{
		{elliptic.P256(),
			"C9AFA9D845BA75166B5C215767B1D6934E50C3DB36E89B127B8A622B120F6721",
			"EFD48B2AACB6A8FD1140DD9CD45E81D69D2C877B56AAF991C34D0EA84EAF3716",
			"F7CB1C942D657C41D436C7A1B6E29F65F3E900DBB9AFF4064DC4AB2F843ACDA8"},
		{elliptic.P384(),
			"6B9D3DAD2E1B8C1C05B19875B6659F4DE23C3B667BF297BA9AA47740787137D896D5724E4C70A825F872C9EA60D2EDF5",
			"94EDBB92A5ECB8AAD4736E56C691916B3F88140666CE9FA73D64C4EA95AD133C81A648152E44ACF96E36DD1E80FABE46",
			"99EF4AEB15F178CEA1FE40DB2603138F130E740A19624526203B6351D0A3A94FA329C145786E679E7B82C71A38628AC8"},
	} {
		signer := must(NewSigner(sampleSigner{must(ecdsa.ParseRawPrivateKey(v.curve, must(hex.DecodeString(v.x))))}))
		der := must(signer.sign(context.Background(), pki.NewMessage("", nil), signer.hashFor(2)))
		var got struct{ R, S *big.Int }
		must(asn1.Unmarshal(der, &got))
		if text := fmt.Sprintf("%X %X", got.R, got.S); text != v.r+" "+v.s {
			t.Errorf("%s: r and s are %s", v.curve.Params().Name, text)
		}
	}
}
