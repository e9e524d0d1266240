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

tier(value) := 96 if value >= 96

else := 96 if value <= -97

else := 32 if value >= 32

else := 32 if value <= -33

objections contains [own, tier(value), sprintf("%s has the claim %s %v", [module, name, value])] if {
	some module, submod in submods
	some name, value in submod["ear.trustworthiness-vector"]
	own := object.get({n: n | some n in ["hardware", "configuration", "instance-identity"]}, name, "executables")
}

# An EAR of rvctl's own says what went unchecked, whatever its policy made of that.
objections contains ["hardware", 32, sprintf("the issuer did not check the %v of %s", [check, name])] if {
	some name, submod in submods
	some check in submod["ear.rvctl.caveats"].unchecked
	check in {"signature", "tcb", "vmpl", "rim"}
}

objections contains ["executables", 32, sprintf("the issuer judged %s by insecure values", [name])] if {
	some name, submod in submods
	submod["ear.rvctl.caveats"]["insecure-values"]
}

objections contains ["instance-identity", 32, sprintf("the issuer judged %s as of %v", [name, at])] if {
	some name, submod in submods
	at := submod["ear.rvctl.caveats"]["valid-at"]
}
