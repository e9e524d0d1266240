package nvidia

import (
	"cmp"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/rim"
)

// The first video decoder has a RIM index of its own, and may be switched off.
const (
	decoderIndex    = 35
	decoderDisabled = "\x55"
	decoderEnabled  = "\xaa"
)

// enterpriseNumber is NVIDIA's, at IANA.
const enterpriseNumber = "5703"

// device returns the claims of Trustee's local verifier, and those of NVIDIA's that need no RIM.
func (r *report) device(arch string, chain []*x509.Certificate, fresh bool) evidence.Device {
	// Only a match with RIMs shows that debugging is off.
	d := evidence.Device{Class: "gpu", Debug: true, Measured: &rim.Device{Blocks: r.blocks}}
	measurements, nonce, version := map[string]any{}, hex.EncodeToString(r.nonce), r.biosVersion(arch)
	for index, value := range r.blocks {
		measurements[strconv.Itoa(index)] = value
	}
	config := map[string]any{"fwid": hex.EncodeToString(r.items[firmwareIDItem])}
	for item, name := range textItems {
		if _, present := r.items[item]; present {
			config[name] = r.text(item)
		}
	}
	if version != "" {
		config["vbios_version"] = strings.ToLower(version)
	}
	d.Claims = map[string]any{
		"arch": arch, "measurements": measurements, "config": config, "report_data": nonce,
		"eat_nonce": nonce, "hwmodel": model(chain), "ueid": chain[0].SerialNumber.String(),
	}
	if arch == nvSwitch {
		d.Class, d.Measured.Needs = "switch", []rim.Need{{rim.SwitchID(version)}}
		d.Claims["x-nvidia-switch-bios-version"] = version
	} else {
		r.describeGPU(arch, d.Measured)
		d.Claims["x-nvidia-gpu-vbios-version"], d.Claims["x-nvidia-gpu-driver-version"] = version, r.text(driverVersionItem)
		d.Claims["oemid"] = enterpriseNumber
	}

	prefix := "x-nvidia-" + d.Class + "-"
	// As in NVIDIA's verifier, the firmware IDs match unless they differ.
	for _, check := range []string{"arch-check", "attestation-report-parsed", "attestation-report-signature-verified", "attestation-report-cert-chain-fwid-match"} {
		d.Claims[prefix+check] = true
	}
	_, expires := pki.Validity(chain)
	d.Claims[prefix+"attestation-report-cert-chain"] = ChainClaims("valid", expires)
	d.Claims[prefix+"attestation-report-nonce-match"] = fresh
	return d
}

func (r *report) describeGPU(arch string, d *rim.Device) {
	chip, version := "GH100", r.biosVersion(arch)
	if arch == blackwell {
		chip = cmp.Or(r.text(chipItem), "GB100")
	}
	board := r.text(projectItem) + "_" + r.text(projectSKUItem) + "_" + r.text(chipSKUItem)
	d.Needs = []rim.Need{{rim.DriverID(chip, r.text(driverVersionItem))}, {rim.VBIOSID(board, version), rim.VBIOSID(chip, version)}}
	switch string(r.items[decoderItem]) {
	case decoderDisabled:
		d.Unmeasured = []int{decoderIndex}
	case decoderEnabled:
	default:
		d.Problem = "the report does not say whether the video decoder NVDEC0 is on, so it cannot be compared with a RIM"
	}
}

// biosVersion returns the version as NVIDIA spells it, or "".
func (r *report) biosVersion(arch string) string {
	switch v := r.items[vbiosVersionItem]; {
	case arch == nvSwitch:
		return strings.ToUpper(r.text(vbiosVersionItem))
	case len(v) == 8:
		return fmt.Sprintf("%02X.%02X.%02X.%02X.%02X", v[3], v[2], v[1], v[0], v[4])
	}
	return ""
}

// ChainClaims describes a certificate chain as NVIDIA's verifier does. No OCSP
// responder was asked, so a policy that insists on its answer does not affirm.
func ChainClaims(status string, expires time.Time) map[string]any {
	return map[string]any{
		"x-nvidia-cert-status": status, "x-nvidia-cert-expiration-date": expires.UTC().Format(time.RFC3339),
		"x-nvidia-cert-ocsp-status": "undefined", "x-nvidia-cert-revocation-reason": nil,
		"x-nvidia-cert-ocsp-nonce-matches": false, "x-nvidia-cert-ocsp-response-valid": false,
	}
}
