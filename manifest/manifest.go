package manifest

// A Measurement is one digest, with what is needed to compute it again.
type Measurement struct {
	// Algorithm is "sha256" or "sha384".
	Algorithm string `json:"algorithm"`
	// Value is the digest in lower-case hex.
	Value string `json:"value"`
	// Kind is what was measured, such as "uki". Trustee's script leaves it out.
	Kind string `json:"kind,omitempty"`
	// Reference is the name in the store, if that is not the measurement's key.
	Reference string `json:"reference,omitempty"`
	// Parameters are the kind's flags that give this value.
	Parameters map[string]string `json:"parameters,omitempty"`
	// Inputs holds "sha256:HEX" for each file that went into the value.
	Inputs map[string]string `json:"inputs,omitempty"`
}
