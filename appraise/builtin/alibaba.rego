# A token of Alibaba Cloud's attestation service about an Intel TDX guest.

objections contains ["hardware", 97, "the service did not accept the guest's GPUs"] if {
	some name, _ in input[facts.tee]
	startswith(name, "nvgpu.")
	not claim("nvgpu.gpu.x-acs-overall-att-result") in {true, "true"}
}

objections contains ["configuration", 96, "the guest can be migrated"] if migratable(claim("tdx.quote.body.td_attributes"))
