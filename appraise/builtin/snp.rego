# AMD SEV-SNP

objections contains ["configuration", 96, "the guest allows a migration agent"] if not off(claim("policy_migrate_ma"))
