# A token of Alibaba Cloud's attestation service about an Intel TDX guest.

software := object.union(init_data, {name: digest(name) |
	some name in ["mr_td", "mr_config_id", "rtmr_0", "rtmr_1", "rtmr_2", "rtmr_3"]
})

platform := {"mr_seam": claim("tdx.quote.body.mr_seam"), "tcb_svn": claim("tdx.quote.body.tcb_svn")}

settings := {"xfam": claim("tdx.quote.body.xfam")}

required := {"mr_td", "rtmr_1", "rtmr_2", "xfam"}

objections contains ["hardware", 97, "the service did not accept the guest's GPUs"] if {
	some name, _ in input[facts.tee]
	startswith(name, "nvgpu.")
	not claim("nvgpu.gpu.x-acs-overall-att-result") in {true, "true"}
}

objections contains ["configuration", 96, "the guest can be migrated"] if migratable(claim("tdx.quote.body.td_attributes"))
