package initcmd

import (
	"cmp"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/names"
)

// A guest is how one kind of guest is usually released. All its other names come from package names.
type guest struct {
	// inTable is the kind of guest in package names, where that is not the TEE itself.
	inTable string
	// artifacts is YAML. A setting of the host is left empty, since a wrong guess would give a wrong digest.
	artifacts string
	// measured are the names that those artifacts give.
	measured []string
}

var guests = map[string]guest{
	"snp":         snpGuest,
	"maa":         snpGuest,
	"tdx":         tdxGuest,
	"alibaba":     tdxGuest,
	"az-snp-vtpm": diskGuest("snp"),
	"az-tdx-vtpm": diskGuest("tdx"),
	"tpm":         diskGuest("tpm"),
	"nvidia": {inTable: "gpu", measured: []string{"allowed_driver_versions", "allowed_vbios_versions"}, artifacts: `
# A device's own report is compared with NVIDIA's signed reference values.
- {name: driver, kind: nvidia-rim, path: driver.xml}
- {name: vbios, kind: nvidia-rim, path: vbios.xml}`},
}

var snpGuest = guest{inTable: "snp", measured: []string{"snp_launch_measurement", "snp_host_data"}, artifacts: `
- name: snp_launch_measurement
  kind: snp
  ovmf: OVMF.fd
  vcpus:       # every count that you run, such as 1-8
  vcpu-type:   # QEMU's CPU model, such as EPYC-Genoa
  # For direct boot with kernel-hashes=on:
  # kernel: vmlinuz
  # initrd: initrd.img
  # append: console=ttyS0
# Without this, a guest may have any init data:
# - {name: snp_host_data, kind: initdata, path: initdata.toml}`}

var tdxGuest = guest{inTable: "tdx", measured: []string{"mr_td", "rtmr_1", "rtmr_2", "tdvfkernel", "tdvfkernelparams", "mr_config_id"}, artifacts: `
# This gives mr_td, rtmr_1 and rtmr_2 for QEMU's direct boot. For another
# boot, use the kinds mrtd and rtmr.
- name: guest
  kind: tdx
  firmware: OVMF.fd
  kernel: vmlinuz
  initrd: initrd.img
  append:   # the kernel's command line, exactly as QEMU gets it
  memory:   # every size that you run, such as [1G, 2G]
  qemu:     # the host's version, such as 10.0
  edk2:     # the firmware's release, such as 202502
# Without this, a guest may have any init data:
# - {name: mr_config_id, kind: initdata, path: initdata.toml}`}

func diskGuest(prefix string) guest {
	var g guest
	for _, pcr := range []string{"03", "04", "08", "09", "11", "12"} {
		g.measured = append(g.measured, prefix+"_pcr"+pcr)
	}
	g.artifacts = strings.ReplaceAll(`
# This gives PREFIX_pcr03, PREFIX_pcr04, PREFIX_pcr09, PREFIX_pcr11 and PREFIX_pcr12. To take
# them from a pod VM's measurements.json, use the kind pcrs.
- {name: PREFIX, kind: disk, path: image.qcow2, register: [3, 4, 9, 11, 12]}
# Without this, a guest may have any init data. Trustee's operator requires it:
# - {name: PREFIX_pcr08, kind: initdata, path: initdata.toml}`, "PREFIX", prefix)
	return g
}

// namesToType lists the names that a publisher of this guest has to type.
func (g guest) namesToType(tee string) (list []names.Name) {
	for _, n := range names.All() {
		i := slices.IndexFunc(n.Uses, func(u names.Use) bool { return u.TEE == cmp.Or(g.inTable, tee) })
		if i < 0 || slices.Contains(g.measured, n.Name) {
			continue
		}
		if isRequired(n) || isPlatform(n) && n.Uses[i].Rego != "" {
			list = append(list, n)
		}
	}
	return list
}

// isRequired leaves out pcr11, for which each guest has a spelling of its own.
func isRequired(n names.Name) bool { return n.Need == names.Required && n.Name != "pcr11" }

func isPlatform(n names.Name) bool { return n.Role == names.Platform || n.Role == names.Setting }
