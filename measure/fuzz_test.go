package measure_test

import (
	"bytes"
	"encoding/hex"
	"testing"

	"github.com/rvctl/rvctl/measure"
)

// fuzzKinds runs the kinds on any bytes. They may refuse, but not panic or give a malformed value.
func fuzzKinds(f *testing.F, lines []string, seeds ...string) {
	for _, name := range seeds {
		f.Add(contentOf(f, guestData, name))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, line := range lines {
			req := command(line)
			req.Path, req.Stdin, req.Explain = "-", bytes.NewReader(data), true
			result, err := measure.Measure(t.Context(), req)
			if err != nil {
				continue
			}
			if len(result.Values) == 0 {
				t.Errorf("%s gave no value and no error", line)
			}
			for _, v := range result.Values {
				if digest, err := hex.DecodeString(v.Digest); err != nil || len(digest) < 20 || v.Algorithm == "" {
					t.Errorf("%s gave %+v", line, v)
				}
			}
		}
	})
}

func FuzzFirmwareKinds(f *testing.F) {
	fuzzKinds(f, []string{
		"snp --vcpus 2 --vmm-type ec2 --kernel kernel", "snp --mode seves --vcpus 2 --vmm-type gce", "mrtd",
	}, "ovmf.fd", "ovmf-old.fd", "svsm.bin")
}

func FuzzDocumentKinds(f *testing.F) {
	fuzzKinds(f, []string{"uki", "pcrs", "initdata", "policy", "oci-image"},
		"uki.json", "pcrread.txt", "podvm.json", "sha384.toml", "sha512.b64", "agent-policy.txt", "agent-policy.b64")
}
