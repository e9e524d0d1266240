package guests

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/store"
)

// A Field is a part of the evidence. Its text is the name that policies use for it.
type Field string

// The fields that an export can fill.
const (
	Measurement Field = "snp_launch_measurement"
	HostData    Field = "snp_host_data"
	Bootloader  Field = "snp_bootloader"
	TEE         Field = "snp_tee_svn"
	SNP         Field = "snp_snp_svn"
	Microcode   Field = "snp_microcode"

	MRTD   Field = "mr_td"
	RTMR0  Field = "rtmr_0"
	RTMR1  Field = "rtmr_1"
	RTMR2  Field = "rtmr_2"
	RTMR3  Field = "rtmr_3"
	MRSeam Field = "mr_seam"
	XFAM   Field = "xfam"

	// Component and SignerID stand for all names that add a dot and the component's type.
	Component        Field = "psa_component"
	SignerID         Field = "psa_signer_id"
	ImplementationID Field = "psa_implementation_id"
)

// FieldOf tells by its name, or else by how it was measured, what a value is for.
// The result need not be one of the constants.
func FieldOf(v site.Value) Field {
	m := v.Measurement
	switch root, _, _ := strings.Cut(v.Name, "."); {
	case Field(root) == Component, Field(root) == SignerID:
		return Field(root)
	case Field(v.Name).sizes() != nil:
		return Field(v.Name)
	case v.Kind == "snp" && !slices.Contains([]string{"", "snp", "snp:svsm"}, m.Parameters["mode"]):
		return "" // SEV, SEV-ES, or the firmware alone
	case v.Kind == "snp" || names.IsSNPMeasurement(v.Name, "") && trustee.Digest(text(v), 48) != nil:
		return Measurement
	case names.IsSNPHostData(v.Name, v.Kind, v.Form):
		return HostData
	case v.Kind == "mrtd":
		return MRTD
	case v.Kind == "rtmr":
		return Field("rtmr_" + m.Parameters["register"])
	}
	return Field(v.Name)
}

// sizes returns the lengths in bytes that the field can have. A security version has one.
func (f Field) sizes() []int {
	switch f {
	case Measurement, MRTD, RTMR0, RTMR1, RTMR2, RTMR3, MRSeam, HostData, ImplementationID, XFAM:
		return names.Lookup(string(f)).Type.Sizes
	case Component, SignerID:
		return names.Lookup(string(f) + ".").Type.Sizes
	case Bootloader, TEE, SNP, Microcode:
		return []int{1}
	}
	return nil
}

// NoMatch returns a value of the field that no hash gives: the text of [store.NoMatch], repeated.
func (f Field) NoMatch() []byte {
	return bytes.Repeat([]byte(store.NoMatch), 2)[:f.sizes()[0]]
}

// decode returns the bytes of a value of the field.
func (f Field) decode(v site.Value) ([]byte, error) {
	if f.sizes()[0] == 1 {
		item, _ := claims.Decode([]byte(v.JSON))
		if least, isLeast := names.Lookup(v.Name).Least(item); isLeast {
			return []byte{least}, nil // both formats take a level for the lowest allowed
		}
		n, err := strconv.ParseUint(text(v), 10, 8)
		if err != nil {
			return nil, fmt.Errorf("%s is %.40s, not a number from 0 to 255", v.Name, v.JSON)
		}
		return []byte{byte(n)}, nil
	}
	for _, size := range f.sizes() {
		if digest := trustee.Digest(text(v), size); digest != nil {
			return digest, nil
		}
	}
	return nil, fmt.Errorf("%s is %.40s, not %d bytes in hex", v.Name, v.JSON, f.sizes()[0])
}

func text(v site.Value) string {
	decoded, _ := claims.Decode([]byte(v.JSON))
	if text, isText := decoded.(string); isText {
		return text
	}
	return v.JSON
}

// An Item is one live value of a field.
type Item struct {
	site.Value
	Bytes []byte
}

// Hex returns the bytes in lower-case hex.
func (i Item) Hex() string { return hex.EncodeToString(i.Bytes) }

// Product returns the AMD product line that an SNP measurement was made for, or "" if it is for any.
func (i Item) Product() string {
	for _, product := range []string{"Milan", "Genoa", "Turin"} {
		if strings.HasPrefix(strings.ToLower(i.Measurement.Parameters["vcpu-type"]), "epyc-"+strings.ToLower(product)) {
			return product
		}
	}
	return ""
}
