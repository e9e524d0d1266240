# Trustee's sample evidence, for tests.

software := {"launch_digest": claim("launch_digest")}

platform := {"svn": claim("svn"), "major_version": claim(["platform_version", "major"])}

settings := {}

required := {"launch_digest", "svn"}

objections contains ["hardware", 97, "the minor version is below minimum_minor_version"] if {
	least := query_reference_value("minimum_minor_version")
	least != null
	not claim(["platform_version", "minor"]) >= least
}
