# Azure's vTPM on AMD SEV-SNP. The launch measurement is the paravisor's; the guest is in the PCRs.

software := object.union_n([pcrs, init_data, {
	"measurement": claim("measurement"),
	"snp_pcr11": digest("pcr11"),
}])

every_chip := {
	"tcb_bootloader": claim("reported_tcb_bootloader"),
	"tcb_microcode": claim("reported_tcb_microcode"),
	"tcb_snp": claim("reported_tcb_snp"),
	"tcb_tee": claim("reported_tcb_tee"),
}

# Only chips from Turin on have an FMC, and one store may serve older ones too.
platform := object.union(every_chip, {"tcb_fmc": level | level := claim("reported_tcb_fmc"); level != null})

settings := {
	"smt_enabled": claim("platform_smt_enabled"),
	"tsme_enabled": claim("platform_tsme_enabled"),
	"abi_major": claim("policy_abi_major"),
	"abi_minor": claim("policy_abi_minor"),
	"single_socket": claim("policy_single_socket"),
	"smt_allowed": claim("policy_smt_allowed"),
}

required := {"measurement", "snp_pcr11"} | object.keys(every_chip)

objections contains ["configuration", 96, "the guest allows a migration agent"] if not off(claim("policy_migrate_ma"))
