package pki

import "testing"

func FuzzCollateralPart(f *testing.F) {
	f.Add([]byte("HTTP/2 200\r\ntcb-info-issuer-chain: -----BEGIN%20\r\n\r\n" + `{"tcbInfo": {"id": "TDX"}, "signature": "00"}`))
	f.Add([]byte("SGX-Enclave-Identity-Issuer-Chain: %zz"))
	f.Add([]byte("3082"))
	f.Fuzz(func(t *testing.T, data []byte) {
		parts := collateralParts{}
		if parts.addFile("file", data) != nil {
			return
		}
		if _, err := parts.join(); err == nil {
			t.Error("one reply passed for all of the collateral")
		}
	})
}
