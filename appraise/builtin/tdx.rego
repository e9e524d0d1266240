# Intel TDX

software := object.union(init_data, {name: digest(name) |
	some name in ["mr_td", "mr_config_id", "rtmr_0", "rtmr_1", "rtmr_2", "rtmr_3"]
})

platform := {
	"mr_seam": claim(["quote", "body", "mr_seam"]),
	"tcb_svn": claim(["quote", "body", "tcb_svn"]),
}

settings := {"xfam": claim(["quote", "body", "xfam"])}

required := {"mr_td", "rtmr_1", "rtmr_2", "xfam"}

objections contains ["configuration", 96, "the guest can be migrated"] if migratable(claim(["quote", "body", "td_attributes"]))
