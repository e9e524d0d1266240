package names

import (
	"fmt"
	"strings"
)

// The kinds of guest that have names, as appraise calls their evidence.
const (
	snp      = "snp"
	tdx      = "tdx"
	azureSNP = "az-snp-vtpm"
	azureTDX = "az-tdx-vtpm"
	tpm      = "tpm"
	alibaba  = "alibaba"
)

func table() []Name {
	var all []Name
	add := func(role Role, t Type, need Need, name string, uses ...Use) *Name {
		all = append(all, Name{Name: name, Claim: name, Role: role, Type: t, Need: need, Uses: uses})
		return &all[len(all)-1]
	}

	// AMD SEV-SNP. Azure has names of its own for the same fields.
	add(Launch, sha384, Required, "snp_launch_measurement", claim(snp, "measurement"))
	add(Launch, sha384, Required, "measurement", claim(azureSNP, "measurement"))
	for _, level := range [][2]string{
		{"snp_bootloader", "bootloader"}, {"snp_microcode", "microcode"}, {"snp_snp_svn", "snp"}, {"snp_tee_svn", "tee"}, {"snp_fmc", "fmc"},
	} {
		need, path := Required, "reported_tcb_"+level[1]
		if level[1] == "fmc" {
			need = IfClaimed
		}
		add(Platform, Level, need, level[0], claim(snp, path))
		add(Platform, Level, need, "tcb_"+level[1], claim(azureSNP, path))
		add(Platform, Level, Optional, "snp."+path, Use{TEE: snp})
	}
	for _, s := range []struct {
		snp, azure, path string
		Type
	}{
		{"snp_smt_enabled", "smt_enabled", "platform_smt_enabled", Flag},
		{"snp_tsme_enabled", "tsme_enabled", "platform_tsme_enabled", Flag},
		{"snp_guest_abi_major", "abi_major", "policy_abi_major", Number},
		{"snp_guest_abi_minor", "abi_minor", "policy_abi_minor", Number},
		{"snp_single_socket", "single_socket", "policy_single_socket", Flag},
		{"snp_smt_allowed", "smt_allowed", "policy_smt_allowed", Flag},
	} {
		add(Setting, s.Type, Optional, s.snp, claim(snp, s.path)).Single = true
		add(Setting, s.Type, Optional, s.azure, claim(azureSNP, s.path))
	}
	add(Setting, Number, AboveVMPL0, "snp_vmpl", claim(snp, "vmpl"))

	// Intel TDX.
	register := func(name string) []Use { return []Use{digest(tdx, name), digest(alibaba, name)} }
	body := func(name string) []Use {
		return []Use{claim(tdx, "quote", "body", name), claim(azureTDX, "quote", "body", name), claim(alibaba, "tdx.quote.body."+name)}
	}
	add(Launch, sha384, Required, "mr_td", append(register("mr_td"), digest(azureTDX, "mr_td"))...)
	add(Software, sha384, Optional, "rtmr_0", register("rtmr_0")...)
	add(Launch, sha384, Required, "rtmr_1", register("rtmr_1")...)
	add(Launch, sha384, Required, "rtmr_2", register("rtmr_2")...)
	add(Software, sha384, Optional, "rtmr_3", register("rtmr_3")...)
	add(Platform, sha384, Optional, "mr_seam", body("mr_seam")...)
	add(Platform, bytesOf(16), Optional, "tcb_svn", body("tcb_svn")...)
	add(Setting, bytesOf(8), Required, "xfam", body("xfam")...)
	for _, event := range [][2]string{{"tdvfkernel", "rtmr_1"}, {"tdvfkernelparams", "rtmr_2"}} {
		n := add(Software, sha384, Optional, event[0], digest(tdx, event[0]))
		n.Single, n.CoveredBy = true, event[1]
	}
	add(Software, sha384, Optional, Combination, register(Combination)...)
	add(Software, sha384, Optional, CombinationMRTD, register(CombinationMRTD)...)

	// Init data.
	for _, name := range []string{"init_data", "initdata"} {
		add(Software, bytesOf(32, 48), Optional, name, initData(snp, tdx, azureSNP, azureTDX, tpm, alibaba)...).Claim = InitData
	}
	add(Software, sha256, Optional, "snp_host_data", initData(snp)...).bind(HostData)
	add(Software, sha384, Optional, "mr_config_id", initData(tdx, alibaba)...).bind(MRConfigID)

	// PCRs. A prefix keeps a name to one kind of guest, so that one release can serve several.
	for number := range 24 {
		pcr := fmt.Sprintf("pcr%02d", number)
		uses := []Use{digest(tpm, pcr), digest(azureSNP, pcr), digest(azureTDX, pcr)}
		for i, prefix := range []string{"", "tpm_", "snp_", "tdx_"} {
			n := add(Software, bytesOf(32, 20, 48, 64), Optional, prefix+pcr, uses...)
			if n.Claim = pcr; prefix != "" {
				n.Uses, n.Type = uses[i-1:i], sha256
			}
			switch number {
			case 8:
				n.bind(PCR8)
			case 11:
				n.Role, n.Need = Launch, Required
			}
		}
	}
	add(Platform, Any, Optional, "trusted_aks", claim(tpm, "ak_public"))

	// The claims' own names, under which the policies of Anolis and Trustee's older ones look.
	add(Launch, sha384, Optional, "snp.measurement", Use{TEE: snp})
	add(Launch, sha384, Optional, "azsnpvtpm.measurement", Use{TEE: azureSNP})
	add(Launch, sha384, Optional, "az-snp-vtpm.measurement", Use{TEE: azureSNP})
	add(Launch, sha384, Optional, "tdx.mr_td", Use{TEE: tdx})
	add(Platform, sha384, Optional, "tdx.mr_seam", Use{TEE: tdx})
	add(Platform, bytesOf(16), Optional, "tdx.tcb_svn", Use{TEE: tdx})
	add(Setting, bytesOf(8), Optional, "tdx.xfam", Use{TEE: tdx})
	for _, part := range []string{"shim", "grub", "kernel", "initrd", "kernel_cmdline"} {
		add(Software, sha384, Optional, "measurement."+part+".SHA-384", Use{TEE: tdx}, Use{TEE: alibaba}, Use{TEE: tpm})
		add(Software, sha256, Optional, "measurement."+part+".SHA-256", Use{TEE: tpm})
	}

	// The built-in policies of these pair names and claims themselves, by what the evidence holds.
	add(Launch, sha256, Required, "mr_enclave", Use{TEE: "sgx"})
	add(Software, sha256, Optional, "mr_signer", Use{TEE: "sgx"})
	add(Launch, bytesOf(32, 48, 64), Required, "psa_component.", Use{TEE: "psa"})
	add(Software, bytesOf(32, 48, 64), Optional, "psa_signer_id.", Use{TEE: "psa"})
	add(Platform, sha256, Required, "psa_implementation_id", Use{TEE: "psa"})
	add(Platform, bytesOf(33), Optional, "psa_instance_id", Use{TEE: "psa"})
	for _, name := range []string{"allowed_vbios_versions", "allowed_driver_versions"} {
		add(Launch, Text, Required, name, Use{TEE: "gpu"})
	}
	add(Launch, Text, Required, "allowed_switch_bios_versions", Use{TEE: "switch"})
	add(Launch, sha384, Optional, DriverRIM, Use{TEE: "gpu"})
	add(Launch, sha384, Optional, VBIOSRIM, Use{TEE: "gpu"})
	add(Launch, sha384, Optional, SwitchRIM, Use{TEE: "switch"})
	add(Launch, Text, Required, "ear_appraisal_policy_id", Use{TEE: "ear"})

	add(Launch, Any, Required, "launch_digest", claim("sample", "launch_digest"))
	add(Platform, Any, Required, "svn", claim("sample", "svn"))
	add(Platform, Any, Optional, "major_version", claim("sample", "platform_version", "major")).Single = true
	add(Platform, Any, Optional, "minimum_minor_version", Use{TEE: "sample"}).Single = true
	return all
}

func (n *Name) bind(form string) { n.Claim, n.Form = InitData, form }

func claim(tee string, path ...string) Use {
	if len(path) == 1 {
		return Use{tee, `claim("` + path[0] + `")`}
	}
	return Use{tee, `claim(["` + strings.Join(path, `", "`) + `"])`}
}

func digest(tee, name string) Use { return Use{tee, `digest("` + name + `")`} }

func initData(tees ...string) (uses []Use) {
	for _, tee := range tees {
		uses = append(uses, Use{tee, "facts.init_data"})
	}
	return uses
}
