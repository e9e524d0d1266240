package trustee

import (
	"encoding/base64"
	"encoding/hex"
	"slices"

	"github.com/rvctl/rvctl/manifest"
)

// An SNPEncoding tells which SNP digests a verifier's claims have in base64 rather than hex.
type SNPEncoding struct {
	Measurement, HostData bool
}

// SNPEncoding returns the encoding of the verifier for a TEE.
func (v Version) SNPEncoding(tee string) SNPEncoding {
	switch tee {
	case "snp":
		old := !v.AtLeast(V018)
		return SNPEncoding{Measurement: old, HostData: old}
	case "az-snp-vtpm":
		return SNPEncoding{Measurement: true}
	}
	return SNPEncoding{}
}

const (
	measurementSize = 48
	hostDataSize    = 32
)

// The names that hold SNP digests, for values whose kind does not say so.
var (
	measurementNames      = []string{"snp_launch_measurement", "snp.measurement"}
	azureMeasurementNames = []string{"measurement", "azsnpvtpm.measurement", "az-snp-vtpm.measurement"}
	hostDataNames         = []string{"snp_host_data"}
	initDataNames         = []string{"init_data", "initdata"} // of any TEE
)

// IsSNPMeasurement reports whether a value of that name and kind of measurement
// is meant as an SNP launch measurement. The kind may be empty.
func IsSNPMeasurement(name, kind string) bool {
	return kind == "snp" || slices.Contains(measurementNames, name) || slices.Contains(azureMeasurementNames, name)
}

// Apply returns a stored value, or a list of them, with its SNP digests in this encoding.
func (e SNPEncoding) Apply(name, kind string, value any) any {
	switch {
	case IsSNPMeasurement(name, kind):
		return reencode(value, measurementSize, e.Measurement)
	case slices.Contains(hostDataNames, name) || slices.Contains(initDataNames, name) || e.HostData && (kind == "initdata" || kind == "policy"):
		return reencode(value, hostDataSize, e.HostData)
	}
	return value
}

// Encode is [SNPEncoding.Apply] for when no evidence says which TEE will ask, so
// that the name and the measurement must. m is zero where it is not known.
func (v Version) Encode(name string, m manifest.Measurement, value any) any {
	switch {
	case slices.Contains(azureMeasurementNames, name):
		return v.SNPEncoding("az-snp-vtpm").Apply(name, m.Kind, value)
	case IsSNPMeasurement(name, m.Kind) || IsSNPHostData(name, m):
		return v.SNPEncoding("snp").Apply(name, m.Kind, value)
	}
	return value
}

// EncodesByKind reports whether [Version.Encode] has any use for the measurement.
func (v Version) EncodesByKind() bool { return v.SNPEncoding("snp") != SNPEncoding{} }

// IsSNPHostData reports whether a value is meant as SNP's HOST_DATA.
func IsSNPHostData(name string, m manifest.Measurement) bool {
	as := m.Parameters["as"]
	return slices.Contains(hostDataNames, name) || m.Kind == "initdata" && as == "hostdata" || m.Kind == "policy" && as != "mrconfigid"
}

// Digest reads size bytes in hex or base64, and returns nil for any other text.
func Digest(text string, size int) []byte {
	// Hex goes first, because 32 bytes in hex also read as 48 bytes in base64.
	digest, err := hex.DecodeString(text)
	if err != nil {
		digest, err = base64.StdEncoding.DecodeString(text)
	}
	if err != nil || len(digest) != size {
		return nil
	}
	return digest
}

func reencode(value any, size int, toBase64 bool) any {
	switch value := value.(type) {
	case []any:
		items := make([]any, len(value))
		for i, item := range value {
			items[i] = reencode(item, size, toBase64)
		}
		return items
	case string:
		if digest := Digest(value, size); digest != nil && toBase64 {
			return base64.StdEncoding.EncodeToString(digest)
		} else if digest != nil {
			return hex.EncodeToString(digest)
		}
	}
	return value
}
