# One NVIDIA GPU or switch: from a token of NVIDIA's service, or from its own report,
# which rvctl has compared with RIMs.

own_report if claim("measurements") != null

software := {"allowed_switch_bios_versions": claim("x-nvidia-switch-bios-version")} if facts.class == "switch"

else := {
	"allowed_vbios_versions": claim("x-nvidia-gpu-vbios-version"),
	"allowed_driver_versions": claim("x-nvidia-gpu-driver-version"),
}

platform := {}

settings := {}

# The service accepts any version that NVIDIA has signed. With RIMs, the site has chosen them.
required := set() if own_report

else := object.keys(software)

report(name) := sprintf("x-nvidia-%s-attestation-report-%s", [facts.class, name])

# Each demand is [trust claim, path, value].
demands contains ["executables", ["measres"], "success"]

demands contains ["executables", ["x-nvidia-overall-att-result"], true] if own_report

demands contains row if {
	not own_report
	some row in [
		["hardware", ["x-nvidia-overall-att-result"], true],
		["hardware", [report("signature-verified")], true],
		["hardware", [report("nonce-match")], true],
		["configuration", ["secboot"], true],
	]
}

demands contains row if {
	not own_report
	some row in chain_demands
}

# Claims of version 2.0 have one flag for the chain and its revocation.
chain_demands := [["hardware", [report("cert-chain-validated")], true]] if claim("x-nvidia-ver") == "2.0"

else := [
	["hardware", [report("cert-chain"), "x-nvidia-cert-status"], "valid"],
	["hardware", [report("cert-chain"), "x-nvidia-cert-ocsp-status"], "good"],
]

objections contains [row[0], 96, sprintf("%s is not %v", [concat(".", row[1]), row[2]])] if {
	some row in demands
	claim(row[1]) != row[2]
}
