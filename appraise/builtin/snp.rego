# AMD SEV-SNP

software := object.union(init_data, {
	"snp_launch_measurement": claim("measurement"),
	"snp_host_data": facts.init_data,
})

every_chip := {
	"snp_bootloader": claim("reported_tcb_bootloader"),
	"snp_microcode": claim("reported_tcb_microcode"),
	"snp_snp_svn": claim("reported_tcb_snp"),
	"snp_tee_svn": claim("reported_tcb_tee"),
}

# Only chips from Turin on have an FMC, and one store may serve older ones too.
platform := object.union(every_chip, {"snp_fmc": level | level := claim("reported_tcb_fmc"); level != null})

settings := {
	"snp_vmpl": claim("vmpl"),
	"snp_smt_enabled": claim("platform_smt_enabled"),
	"snp_tsme_enabled": claim("platform_tsme_enabled"),
	"snp_guest_abi_major": claim("policy_abi_major"),
	"snp_guest_abi_minor": claim("policy_abi_minor"),
	"snp_single_socket": claim("policy_single_socket"),
	"snp_smt_allowed": claim("policy_smt_allowed"),
}

# At VMPL 1 to 3 the report may come from code that the measurement does not cover.
required := ({"snp_launch_measurement"} | object.keys(every_chip)) | {"snp_vmpl" | not claim("vmpl") in {0, "0"}}

objections contains ["configuration", 96, "the guest allows a migration agent"] if not off(claim("policy_migrate_ma"))
