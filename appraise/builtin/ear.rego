# Another verifier's EAR. That verifier judged the measurements, so the reference
# value here is the id of the policy by which it must have done so.

submods := claim("submods")

policy_ids := {object.get(submod, "ear.appraisal-policy-id", null) | some submod in submods}

software := {"ear_appraisal_policy_id": max(policy_ids)} if count(policy_ids) == 1

else := {"ear_appraisal_policy_id": null}

platform := {}

settings := {}

required := {"ear_appraisal_policy_id"}

tiers := {"warning": 32, "none": 32}

objections contains ["executables", object.get(tiers, status, 96), sprintf("the status of %s is %v", [name, status])] if {
	some name, submod in submods
	status := submod["ear.status"]
	status != "affirming"
}

objections contains ["executables", object.get(tiers, status, 96), sprintf("the token's status is %v", [status])] if {
	status := claim("ear.status")
	not status in {null, "affirming"}
}

objections contains [name, value, sprintf("%s has the claim %s %d", [module, name, value])] if {
	some module, submod in submods
	some name in ["executables", "hardware", "configuration", "instance-identity"]
	value := submod["ear.trustworthiness-vector"][name]
	value >= 32
}

# An EAR of rvctl's own says what went unchecked, whatever its policy made of that.
objections contains ["hardware", 32, sprintf("the issuer did not check the %v of %s", [check, name])] if {
	some name, submod in submods
	some check in submod["ear.rvctl.caveats"].unchecked
	check in {"signature", "tcb", "vmpl"}
}
