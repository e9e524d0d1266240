# Arm PSA. Each software component needs a value, in hex, named after its type.

in_hex(value) := hex.encode(base64.decode(value))

components := claim("psa-software-components")

software := {name: in_hex(component["measurement-value"]) |
	some i, component in components
	name := component_name(i)
}

# A type that is absent, or that an earlier component has, is followed by the position.
component_name(i) := sprintf("psa_component.%s", [type]) if {
	type := components[i]["measurement-type"]
	not contains(type, "#")
	i == min({j | components[j]["measurement-type"] == type})
} else := sprintf("psa_component.%s#%d", [object.get(components[i], "measurement-type", ""), i])

platform := {
	"psa_implementation_id": in_hex(claim("psa-implementation-id")),
	"psa_instance_id": in_hex(claim("psa-instance-id")),
}

settings := {}

required := {"psa_implementation_id"} | object.keys(software)

objections contains ["executables", 33, "the token measures no software"] if count(software) == 0
