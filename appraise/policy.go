package appraise

import (
	"cmp"
	"crypto/sha512"
	"embed"
	"encoding/hex"
	"fmt"
	"slices"
	"sync"

	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/rego"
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
	return slices.Concat(common, []byte("\n"), own, tables(k.name)), nil
}

// tables writes the well-known names of a TEE as Rego, unless its own part pairs names and claims.
func tables(tee string) []byte {
	rows, ifClaimed, required := map[string]string{}, map[string]string{}, ""
	for _, n := range names.All() {
		i := slices.IndexFunc(n.Uses, func(use names.Use) bool { return use.TEE == tee && use.Rego != "" })
		if i < 0 {
			continue
		}
		table, claim := cmp.Or(map[names.Role]string{names.Platform: "platform", names.Setting: "settings"}[n.Role], "software"), n.Uses[i].Rego
		if n.Need == names.IfClaimed {
			ifClaimed[table] += fmt.Sprintf(", {%q: level | level := %s; level != null}", n.Name, claim)
		} else {
			rows[table] += fmt.Sprintf("\t%q: %s,\n", n.Name, claim)
		}
		if n.Need == names.Required && n.Name != "pcr11" { // which only stands in
			required += fmt.Sprintf("\nrequired contains %q\n", n.Name)
		} else if n.Need == names.AboveVMPL0 {
			required += fmt.Sprintf("\nrequired contains %q if not %s in {0, \"0\"}\n", n.Name, claim)
		}
	}
	if len(rows) == 0 {
		return nil
	}
	var source []byte
	for _, table := range []string{"software", "platform", "settings"} {
		object := "{\n" + rows[table] + "}"
		if ifClaimed[table] != "" {
			object = "object.union_n([" + object + ifClaimed[table] + "])"
		}
		source = fmt.Appendf(source, "\n%s := %s\n", table, object)
	}
	return append(source, required...)
}
