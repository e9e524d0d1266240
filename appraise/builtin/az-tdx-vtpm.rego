# Azure's vTPM on Intel TDX. MRTD is the paravisor's; the guest is in the PCRs.

software := object.union_n([pcrs, init_data, {
	"mr_td": digest("mr_td"),
	"tdx_pcr11": digest("pcr11"),
}])

platform := {
	"mr_seam": claim(["quote", "body", "mr_seam"]),
	"tcb_svn": claim(["quote", "body", "tcb_svn"]),
}

settings := {"xfam": claim(["quote", "body", "xfam"])}

required := {"mr_td", "tdx_pcr11", "xfam"}

objections contains ["configuration", 96, "the guest can be migrated"] if migratable(claim(["quote", "body", "td_attributes"]))
