# One NVIDIA GPU or switch: from a token of NVIDIA's service, or from the GPU's own report.

own_report if claim("measurements") != null

software := {"allowed_switch_bios_versions": claim("x-nvidia-switch-bios-version")} if facts.class == "switch"

else := {
	"allowed_vbios_versions": claim(["config", "vbios_version"]),
	"allowed_driver_versions": claim(["config", "driver_version"]),
} if own_report

else := {
	"allowed_vbios_versions": claim("x-nvidia-gpu-vbios-version"),
	"allowed_driver_versions": claim("x-nvidia-gpu-driver-version"),
}

platform := {}

settings := {}

required := object.keys(software)

objections contains ["executables", 33, "only NVIDIA's service compares a report with NVIDIA's measurements"] if own_report

objections contains [row[0], 96, sprintf("%s is not %v", [concat(".", row[1]), row[2]])] if {
	not own_report
	report := sprintf("x-nvidia-%s-attestation-report", [facts.class])
	chain := concat("-", [report, "cert-chain"])
	some row in [
		["hardware", ["x-nvidia-overall-att-result"], true],
		["hardware", [concat("-", [report, "signature-verified"])], true],
		["hardware", [concat("-", [report, "nonce-match"])], true],
		["hardware", [chain, "x-nvidia-cert-status"], "valid"],
		["hardware", [chain, "x-nvidia-cert-ocsp-status"], "good"],
		["executables", ["measres"], "success"],
		["configuration", ["secboot"], true],
	]
	claim(row[1]) != row[2]
}
