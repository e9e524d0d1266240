# Azure's vTPM on Intel TDX. MRTD is the paravisor's; the guest is in the PCRs.

objections contains ["configuration", 96, "the guest can be migrated"] if migratable(claim(["quote", "body", "td_attributes"]))
