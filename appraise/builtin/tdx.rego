# Intel TDX

objections contains ["configuration", 96, "the guest can be migrated"] if migratable(claim(["quote", "body", "td_attributes"]))

# Leaving out the log must not lift these checks.
objections contains ["executables", 33, sprintf("%s is read from the event log, and the evidence has no log or no such event", [name])] if {
	some name in failed & {"tdvfkernel", "tdvfkernelparams"}
	digest(name) == null
}
