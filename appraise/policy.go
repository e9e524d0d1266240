package appraise

import (
	"crypto/sha512"
	"embed"
	"encoding/hex"
	"slices"
	"sync"

	"github.com/rvctl/rvctl/appraise/internal/rego"
)

//go:embed builtin/*.rego
var builtinFiles embed.FS

// A Policy is a compiled Rego policy.
type Policy struct {
	id       string
	compiled func(kind) (*compiled, error)
}

type compiled struct {
	*rego.Program
	hash string // SHA-384 of the source, as Trustee reports it
}

// Compile reads a policy as Trustee would, in Rego v1 or v0. id names it in
// tokens and in errors.
func Compile(id string, source []byte) (*Policy, error) {
	c, err := compile(id, source)
	if err != nil {
		return nil, err
	}
	return &Policy{id: id, compiled: func(kind) (*compiled, error) { return c, nil }}, nil
}

func compile(file string, source []byte) (*compiled, error) {
	program, err := rego.Compile(file, source)
	if err != nil {
		return nil, err
	}
	sum := sha512.Sum384(source)
	return &compiled{program, hex.EncodeToString(sum[:])}, nil
}

// WithID returns the same policy under another id.
func (p *Policy) WithID(id string) *Policy { return &Policy{id: id, compiled: p.compiled} }

// Builtin returns the policy "default", which knows every kind of evidence and
// fails closed. It compiles the part for each kind when it first meets that kind.
func Builtin() *Policy {
	parts := map[string]func() (*compiled, error){}
	for _, k := range kinds {
		parts[k.name] = sync.OnceValues(func() (*compiled, error) {
			source, err := BuiltinSource(k.name)
			if err != nil {
				return nil, err
			}
			return compile("the built-in policy", source)
		})
	}
	return &Policy{id: "default", compiled: func(k kind) (*compiled, error) { return parts[k.name]() }}
}

// BuiltinSource returns the built-in policy for one TEE, as Rego that [Compile] reads.
func BuiltinSource(tee string) ([]byte, error) {
	k, err := findKind(tee)
	if err != nil {
		return nil, err
	}
	common, err := builtinFiles.ReadFile("builtin/common.rego")
	if err != nil {
		return nil, err
	}
	own, err := builtinFiles.ReadFile("builtin/" + k.name + ".rego")
	if err != nil {
		return nil, err
	}
	return slices.Concat(common, []byte("\n"), own), nil
}
