# Azure's vTPM on AMD SEV-SNP. The launch measurement is the paravisor's; the guest is in the PCRs.

objections contains ["configuration", 96, "the guest allows a migration agent"] if not off(claim("policy_migrate_ma"))
