# Trustee's sample evidence, for tests.

objections contains ["hardware", 97, "the minor version is below minimum_minor_version"] if {
	least := query_reference_value("minimum_minor_version")
	least != null
	not claim(["platform_version", "minor"]) >= least
}
