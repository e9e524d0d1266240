# rvctl's built-in policy. This first part is the same for every TEE. The second
# pairs reference names with claims in three tables: software, platform and
# settings. A name is checked if it has a value, and must have one if it is
# in `required`.
package policy

facts := data.appraisal

# A claim that the evidence lacks is null, which matches nothing.
claim(path) := object.get(input[facts.tee], path, null)

digest(name) := object.get(facts.digests, name, null)

off(flag) if flag in {false, "false", "0"}

# Bit 29 of a TD's attributes lets a migration TD of the host's choice export its memory.
migratable(td_attributes) if regex.match(`^.{6}[2367abefABEF]`, sprintf("%v", [td_attributes]))

checked := object.union_n([software, platform, settings])

# One call, so that one version of a release has to match all three tables.
outcomes := rvctl.outcomes(checked)

failed := {name | some name, "mismatch" in outcomes}

supplied := failed | {name | some name, "match" in outcomes}

missing := {name |
	some name in (required - supplied)
	not object.get({"snp_pcr11": "pcr11", "tdx_pcr11": "pcr11", "tpm_pcr11": "pcr11"}, name, name) in supplied
	_ = query_reference_value(name) # so that --explain lists it
}

# Each objection is [trust claim, value, reason]. From 32 a value is a warning,
# and from 96 it is contraindicated.
objections contains [row[0], row[2], sprintf("%s does not match", [name])] if {
	some row in [["executables", software, 33], ["hardware", platform, 97], ["configuration", settings, 32]]
	some name in failed & object.keys(row[1])
}

# Init data is checked under whatever name its publisher gave it.
objections contains ["executables", 33, sprintf("%s does not match", [name])] if some name in (failed - object.keys(checked))

objections contains [row[0], row[2], sprintf("%s has no reference value", [name])] if {
	some row in [["executables", software, 33], ["hardware", platform, 32], ["configuration", settings, 36]]
	some name in missing & object.keys(row[1])
}

objections contains ["configuration", 96, "debugging is not shown to be off"] if facts.debug

objections contains ["instance-identity", 32, "freshness was not checked"] if not facts.freshness_checked

objections contains ["hardware", 32, "the TCB was not checked"] if facts.tcb.checked == false

objections contains ["hardware", object.get({"Revoked": 96}, facts.tcb.status, 32), reason] if {
	facts.tcb.checked
	facts.tcb.status != "UpToDate"
	reason := sprintf("the TCB status is %s", [facts.tcb.status])
}

# Each claim is its worst objection. A mistake in the tables gives no verdict at all.
trust_claims := {name: max({best} | {o[1] | some o in objections; o[0] == name}) |
	some name, best in {"executables": 3, "hardware": 2, "configuration": 2, "instance-identity": 2}
} if {
	is_object(outcomes)
	count(required - object.keys(checked)) == 0
}

rvctl_reasons := {o[2] | some o in objections}
