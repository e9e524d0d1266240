package rim

import (
	"regexp"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/names"
)

// The products whose ids have a form of their own. Blackwell's chips start with GB.
const (
	hopper   = "GH100"
	nvSwitch = "LS10"
)

const (
	vbiosPrefix  = "NV_GPU_VBIOS_"
	switchPrefix = "NV_SWITCH_BIOS_"
)

// Only the form of the version tells a driver's RIM from a VBIOS's.
var (
	biosVersion   = regexp.MustCompile(`^[[:xdigit:]]{2}(\.[[:xdigit:]]{2}){4}$`)
	driverVersion = regexp.MustCompile(`^\d{1,6}(\.\d{1,6}){1,3}$`)
	gpuProduct    = regexp.MustCompile(`^(GH100|GB[0-9A-Z]{3})$`)
)

// DriverID returns the id of a driver's RIM for a chip, such as GH100.
func DriverID(chip, version string) string {
	if chip == hopper {
		return "NV_GPU_DRIVER_GH100_" + version
	}
	return "NV_GPU_CC_DRIVER_" + chip + "_" + version
}

// VBIOSID returns the id of a VBIOS's RIM for a board, such as 1010_0200_882. NVIDIA does
// not sign the board, so a RIM that comes without its id has the chip in that place.
func VBIOSID(board, version string) string { return vbiosPrefix + board + "_" + compact(version) }

// SwitchID returns the id of the RIM of a switch's BIOS.
func SwitchID(version string) string { return switchPrefix + "5612_0002_890_" + compact(version) }

func compact(version string) string { return strings.ToUpper(strings.ReplaceAll(version, ".", "")) }

// Name returns the well-known name under which releases list the RIMs of an id's sort.
func Name(id string) string {
	switch {
	case strings.HasPrefix(id, vbiosPrefix):
		return names.VBIOSRIM
	case strings.HasPrefix(id, switchPrefix):
		return names.SwitchRIM
	}
	return names.DriverRIM
}

// identify returns a RIM's id. The one that is claimed is not signed, so it may only add what the RIM leaves open.
func identify(product, version, claimed string) (string, error) {
	var id, open string
	switch isGPU := gpuProduct.MatchString(product); {
	case product == nvSwitch && biosVersion.MatchString(version):
		id = SwitchID(version)
	case isGPU && biosVersion.MatchString(version):
		id, open = VBIOSID(product, version), VBIOSID(`([0-9A-Z]{1,8}_){2}[0-9A-Z]{1,8}`, version)
	case product == hopper && driverVersion.MatchString(version):
		id = DriverID(product, version)
	case isGPU && driverVersion.MatchString(version):
		id, open = DriverID(product, version), DriverID(`GB[0-9A-Z]{3}`, regexp.QuoteMeta(version))
	default:
		return "", unknownForm("it is for the version %.40q of the product %.40q", version, product)
	}
	if claimed == "" || claimed == id {
		return id, nil
	}
	if open == "" || !regexp.MustCompile("^"+open+"$").MatchString(claimed) {
		return "", fault.Refuse("wrong-rim", "NVIDIA signed it for the version %s of %s, so it is not %.100q; get the RIM of that id, or correct the id", version, product, claimed)
	}
	return claimed, nil
}
