package names

import "strings"

// The names under which a release lists NVIDIA's RIMs. Package rim says what their values are.
const (
	DriverRIM = "nvidia_driver_rim"
	VBIOSRIM  = "nvidia_vbios_rim"
	SwitchRIM = "nvidia_switch_rim"
)

// Fold returns a claim or a value as a match compares it. NVIDIA spells the
// versions of firmware in upper case, and Trustee in lower case.
func Fold(name, text string) string {
	if name == "allowed_vbios_versions" || name == "allowed_switch_bios_versions" {
		return strings.ToLower(text)
	}
	return text
}
