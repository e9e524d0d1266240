package appraise

import (
	"encoding/base64"
	"encoding/hex"
	"slices"

	"github.com/rvctl/rvctl/internal/trustee"
)

// A spelling tells which SNP digests the claims have in base64 rather than hex.
type spelling struct {
	measurement, hostData bool
}

func (a *Attester) spelling() spelling {
	switch a.kind.name {
	case "snp":
		old := !a.version.AtLeast(trustee.V018)
		return spelling{measurement: old, hostData: old}
	case "az-snp-vtpm":
		return spelling{measurement: true}
	}
	return spelling{}
}

// The names that hold SNP digests, for values whose Kind does not say so.
var (
	measurementNames = []string{"snp_launch_measurement", "measurement", "snp.measurement", "azsnpvtpm.measurement", "az-snp-vtpm.measurement"}
	hostDataNames    = []string{"snp_host_data", "init_data", "initdata"}
)

// apply returns a stored value with its SNP digests spelled as the claims spell them.
func (s spelling) apply(v *Value, value any) any {
	switch {
	case v.Kind == "snp" || slices.Contains(measurementNames, v.Name):
		return respell(value, 48, s.measurement)
	case slices.Contains(hostDataNames, v.Name) || s.hostData && (v.Kind == "initdata" || v.Kind == "policy"):
		return respell(value, 32, s.hostData)
	}
	return value
}

func respell(value any, size int, toBase64 bool) any {
	switch value := value.(type) {
	case []any:
		items := make([]any, len(value))
		for i, item := range value {
			items[i] = respell(item, size, toBase64)
		}
		return items
	case string:
		if digest, err := hex.DecodeString(value); toBase64 && err == nil && len(digest) == size {
			return base64.StdEncoding.EncodeToString(digest)
		}
		if digest, err := base64.StdEncoding.DecodeString(value); !toBase64 && err == nil && len(digest) == size && !isHex(value) {
			return hex.EncodeToString(digest)
		}
	}
	return value
}

// isHex matters because 32 bytes in hex also read as 48 bytes in base64.
func isHex(s string) bool {
	_, err := hex.DecodeString(s)
	return err == nil
}
