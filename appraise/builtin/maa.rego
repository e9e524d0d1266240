# A token of Microsoft Azure Attestation.

type := claim("x-ms-attestation-type")

snp(name) := claim(["x-ms-isolation-tee", sprintf("x-ms-sevsnpvm-%s", [name])]) if type == "azurevm"

else := claim(sprintf("x-ms-sevsnpvm-%s", [name]))

software := {"mr_enclave": claim("x-ms-sgx-mrenclave"), "mr_signer": claim("x-ms-sgx-mrsigner")} if type == "sgx"

else := {"measurement": snp("launchmeasurement")} if type == "azurevm"

else := {
	"snp_launch_measurement": snp("launchmeasurement"),
	"snp_host_data": snp("hostdata"),
	"init_data": facts.init_data,
	"initdata": facts.init_data,
}

platform := {} if type == "sgx"

else := {
	"snp_bootloader": snp("bootloader-svn"),
	"snp_microcode": snp("microcode-svn"),
	"snp_snp_svn": snp("snpfw-svn"),
	"snp_tee_svn": snp("tee-svn"),
}

settings := {"snp_vmpl": snp("vmpl")} if type != "sgx"

else := {}

required := union({
	object.keys(software) & {"mr_enclave", "measurement", "snp_launch_measurement"},
	object.keys(platform),
	{"snp_vmpl" | type != "sgx"; snp("vmpl") != 0},
})

objections contains ["configuration", 96, "the guest allows a migration agent"] if {
	type != "sgx"
	not off(snp("migration-allowed"))
}

objections contains ["executables", 33, "an azurevm token measures the paravisor but has no PCR values of the guest"] if type == "azurevm"

objections contains ["hardware", 97, "the built-in policy knows only the types sevsnpvm, azurevm and sgx"] if {
	not type in {"sevsnpvm", "azurevm", "sgx"}
}
