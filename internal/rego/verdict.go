package rego

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/types"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/input"
)

// A Form is a way in which a policy states its verdict.
type Form int

const (
	// TrustClaims is Trustee's EAR policy: numbers, from nested claims.
	TrustClaims Form = iota
	// Allow is Trustee's simple policy: a boolean, from one flat map of claims.
	Allow
	// NVMatch is NVIDIA's policy: a boolean, from a list of devices.
	NVMatch
)

// The rules that are read beside the verdict.
const (
	extensionsRule = "extensions"
	reasonsRule    = "rvctl_reasons"
)

// claimNames are the members of a trust vector. As rules they have underscores.
var claimNames = []string{
	"instance-identity", "configuration", "executables", "file-system",
	"hardware", "runtime-opaque", "storage-opaque", "sourced-data",
}

var errNoClaim = errors.New("the policy sets no claim")

func separateRules() []string {
	var rules []string
	for _, name := range claimNames {
		rules = append(rules, strings.ReplaceAll(name, "-", "_"))
	}
	return rules
}

// entryRules lists every rule that an evaluation may ask for.
func entryRules() []string {
	return append(separateRules(), "trust_claims", "result", "allow", "allowed", "nv_match", extensionsRule, reasonsRule)
}

// verdictRules names the rules that one policy is asked for.
type verdictRules struct {
	form     Form
	whole    string   // the one rule with the whole verdict, or else
	separate []string // a rule for each claim
	extra    []string
}

// findVerdict picks the rules once, by their names and types, so that no input
// can make a policy fall back from one form to another.
func findVerdict(compiler *ast.Compiler) (verdictRules, error) {
	ref := func(name string) ast.Ref { return packageRef().Append(ast.StringTerm(name)) }
	defined := func(name string) bool {
		rules := compiler.GetRulesWithPrefix(ref(name))
		return len(rules) > 0 && len(rules[0].Head.Args) == 0
	}
	// A helper may share a verdict rule's name: "hardware" beside "allow", say.
	isHelper := func(name string) bool {
		_, boolean := compiler.TypeEnv.GetByRef(ref(name)).(types.Boolean)
		return boolean
	}
	keep := func(names []string, test func(string) bool) []string {
		return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !test(name) })
	}
	separate := keep(separateRules(), defined)
	booleans := keep([]string{"allow", "nv_match", "allowed"}, defined)

	var v verdictRules
	switch {
	case defined("trust_claims"):
		v.whole = "trust_claims"
	case defined("result") && !isHelper("result"):
		v.whole = "result"
	case len(separate) > 0 && (len(booleans) == 0 || len(keep(separate, isHelper)) < len(separate)):
		v.separate = separate
	case len(booleans) > 0:
		v.form, v.whole = Allow, booleans[0]
		if v.whole == "nv_match" {
			v.form = NVMatch
		}
	default:
		return v, fmt.Errorf("%w; define trust_claims, rules such as executables and hardware, or allow", errNoClaim)
	}
	v.extra = keep([]string{reasonsRule}, defined)
	if v.form == TrustClaims && defined(extensionsRule) {
		v.extra = append(v.extra, extensionsRule)
	}
	return v, nil
}

// query asks for each rule as a list, which is empty if the rule is undefined.
func (v verdictRules) query() string {
	var members []string
	for _, name := range slices.Concat([]string{v.whole}, v.separate, v.extra) {
		if name != "" {
			members = append(members, fmt.Sprintf("%q: [x | x := data.policy.%s]", name, name))
		}
	}
	return "answer = {" + strings.Join(members, ", ") + "}"
}

// An Extension is a claim that a policy adds to the token.
type Extension struct {
	Name  string
	Value any
}

// read fills outcome from the answer to query.
func (v verdictRules) read(answer any, outcome *Outcome) (err error) {
	rules := map[string]any{}
	lists, _ := answer.(map[string]any)
	for name, list := range lists {
		for _, value := range claims.List(list) {
			rules[name] = value
		}
	}
	for _, reason := range claims.List(rules[reasonsRule]) {
		if text, ok := reason.(string); ok {
			outcome.Reasons = append(outcome.Reasons, text)
		}
	}
	if v.form != TrustClaims {
		return v.readBoolean(rules, outcome)
	}
	if outcome.Vector, err = v.readVector(rules); err != nil {
		return err
	}
	if value, ok := rules[extensionsRule]; ok {
		outcome.Extensions, err = readExtensions(value)
	}
	return err
}

// readBoolean sets three claims, for relying parties that read only the vector.
func (v verdictRules) readBoolean(rules map[string]any, outcome *Outcome) error {
	value, defined := rules[v.whole]
	yes, ok := value.(bool)
	if defined && !ok {
		return fmt.Errorf("%s must be true or false, not %s", v.whole, claims.Text(value))
	}
	outcome.allowed = yes
	claim := int8(2)
	if !yes {
		claim = 96
		outcome.Reasons = append(outcome.Reasons, "the policy's rule "+v.whole+" is not true")
	}
	outcome.Vector = map[string]int8{"configuration": claim, "executables": claim, "hardware": claim}
	return nil
}

func (v verdictRules) readVector(rules map[string]any) (map[string]int8, error) {
	set := map[string]any{}
	if value, defined := rules[v.whole]; defined {
		var ok bool
		if set, ok = value.(map[string]any); !ok {
			return nil, fmt.Errorf("%s must be an object of trust claims, not %s", v.whole, claims.Text(value))
		}
	}
	for _, name := range v.separate {
		if value, defined := rules[name]; defined {
			set[strings.ReplaceAll(name, "_", "-")] = value
		}
	}
	if len(set) == 0 {
		return nil, fmt.Errorf("%w for this evidence; give each claim a default, such as `default executables := 33`", errNoClaim)
	}
	vector := map[string]int8{}
	for _, name := range slices.Sorted(maps.Keys(set)) {
		if !slices.Contains(claimNames, name) {
			return nil, input.Unknown("trust claim", name, claimNames)
		}
		number, _ := set[name].(json.Number)
		n, err := strconv.ParseInt(string(number), 10, 8)
		if err != nil {
			return nil, fmt.Errorf("the trust claim %s must be a whole number from -128 to 127, not %s", name, claims.Text(set[name]))
		}
		vector[name] = int8(n)
	}
	return vector, nil
}

func readExtensions(value any) ([]Extension, error) {
	var extensions []Extension
	for _, item := range claims.List(value) {
		name := claims.String(item, "name")
		if name == "" {
			return nil, fmt.Errorf("%s must be a list of objects with a name and a value, not %s", extensionsRule, claims.Text(value))
		}
		extensions = append(extensions, Extension{Name: name, Value: claims.Get(item, "value")})
	}
	return extensions, nil
}
