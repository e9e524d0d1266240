package measure

import (
	"context"
	"io"
)

// A Request names an artifact and how to measure it.
type Request struct {
	Kind string
	Path string // the kind's operand

	// Flags holds the values of the kind's flags by name, without dashes in front.
	// A switch is "true" or "false".
	Flags map[string][]string

	Dir      string                  // the base of relative paths; empty for the working folder
	Stdin    io.Reader               // if set, what the path "-" reads, in kinds that need no seeking
	Explain  bool                    // fill in Result.Steps
	Progress func(done, total int64) // if set, told of the bytes read so far
}

// A Result is what measuring one artifact gave.
type Result struct {
	Kind   string            `json:"kind"`
	Values []Value           `json:"values"`
	Inputs map[string]string `json:"inputs,omitempty"` // input name to "sha256:HEX"

	Warnings []string `json:"warnings,omitempty"`
	// Objections are warnings so grave that ForRelease and Again refuse.
	Objections []string `json:"objections,omitempty"`
	Steps      []Step   `json:"steps,omitempty"`
}

// A Value is one reference value.
type Value struct {
	Label     string `json:"label,omitempty"` // tells it from the other values of its result
	Algorithm string `json:"algorithm"`
	Digest    string `json:"digest"` // lower-case hex

	// Parameters are the flags that give exactly this one value.
	Parameters map[string]string `json:"parameters,omitempty"`

	// Display, if set, is the line that the request's flags ask for in place of Digest.
	Display string `json:"display,omitempty"`

	// register marks a value that is no alternative to its siblings but a claim
	// of its own, which the store knows by Label, up to any slash.
	register bool
	// reference, if set, is the value's name in a store, whatever the artifact is called.
	reference string
}

// A Step is one stage on the way to a value.
type Step struct {
	Name   string `json:"name"`
	Detail string `json:"detail,omitempty"`
	Digest string `json:"digest,omitempty"` // lower-case hex
}

// Measure computes the values of one artifact.
func Measure(ctx context.Context, req Request) (*Result, error) {
	j, err := newJob(req)
	if err != nil {
		return nil, err
	}
	if err := j.run(ctx); err != nil {
		return nil, err
	}
	return &j.result, nil
}
