package rego

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/topdown"
)

// maxAliases bounds the chain of rules and functions that an origin is followed through.
const maxAliases = 16

// An origin tells where a value in the policy came from.
type origin struct {
	name  string  // the reference name, or
	path  ast.Ref // the path from input, or
	alias ast.Var // the variable that holds a rule's result, once the rule has run
}

// tracer follows reference values and claims through a policy's variables, to
// see where the two meet. It can keep one table, because the compiler gives each
// declared variable a name that is unique in the policy.
type tracer struct {
	compiler *ast.Compiler
	input    ast.Value
	world    *world
	origins  map[ast.Var]origin

	comparisons []Comparison
	positions   map[string]int // in comparisons
	absent      [][]string
}

func newTracer(compiler *ast.Compiler, input ast.Value, world *world) *tracer {
	return &tracer{compiler: compiler, input: input, world: world, origins: map[ast.Var]origin{}, positions: map[string]int{}}
}

func (*tracer) Enabled() bool               { return true }
func (*tracer) Config() topdown.TraceConfig { return topdown.TraceConfig{} }

// TraceEvent sees each expression just before it is evaluated.
func (t *tracer) TraceEvent(event topdown.Event) {
	expr, ok := event.Node.(*ast.Expr)
	if !ok || event.Op != topdown.EvalOp {
		return
	}
	step := step{t, event.Plug}
	switch terms := expr.Terms.(type) {
	case *ast.Term:
		step.checkPath(terms)
	case *ast.Every:
		step.assign(terms.Value, origin{name: step.origin(terms.Domain).name})
	case []*ast.Term:
		for _, operand := range expr.Operands() {
			step.checkPath(operand)
		}
		step.call(expr.Operator(), expr.Operands())
	}
}

// A step is the tracer with the variables' values at one expression.
type step struct {
	*tracer
	plug func(*ast.Term) *ast.Term
}

func (s step) call(operator ast.Ref, operands []*ast.Term) {
	if len(operands) == 0 {
		return
	}
	name, last := operator.String(), operands[len(operands)-1]
	switch {
	case name == ast.Equality.Name && s.unbound(operands[0]):
		s.assign(operands[0], s.origin(last))
	case name == ast.Equality.Name && s.unbound(last):
		s.assign(last, s.origin(operands[0]))
	case operators[name] != "" && len(operands) >= 2:
		s.compare(operators[name], operands[0], operands[1])
	case name == queryReference:
		s.assign(last, origin{name: stringOf(s.plug(operands[0]))})
	case name == matchReleases, name == matchOutcomes:
		s.compareAll(operands[0])
	case operator.HasPrefix(ast.DefaultRootRef):
		s.callFunction(operator, operands)
	case s.unbound(last):
		s.assign(last, s.resultOf(name, operands[:len(operands)-1]))
	}
}

func (s step) callFunction(function ast.Ref, operands []*ast.Term) {
	for _, rule := range s.compiler.GetRulesExact(function) {
		for i, parameter := range rule.Head.Args[:min(len(rule.Head.Args), len(operands))] {
			s.assign(parameter, s.origin(operands[i]))
		}
		if len(operands) > len(rule.Head.Args) {
			s.assign(operands[len(operands)-1], s.ruleResult(function))
		}
	}
}

// resultOf passes an origin through the built-ins that only fetch or respell a value.
func (s step) resultOf(builtin string, args []*ast.Term) origin {
	switch {
	case builtin == "object.get" && len(args) == 3 && s.origin(args[0]).name == "":
		if value, ok := s.value(args[0]); ok && value.Compare(s.world.query.Data.reference) == 0 {
			name := stringOf(s.plug(args[1]))
			s.world.note(name)
			return origin{name: name}
		}
	case len(args) == 1 && slices.Contains([]string{"lower", "upper", "to_number", "trim_space"}, builtin):
		return s.origin(args[0])
	}
	return origin{}
}

func (s step) ruleResult(ref ast.Ref) origin {
	for _, rule := range s.compiler.GetRulesForVirtualDocument(ref.GroundPrefix()) {
		if rule.Head.Value == nil {
			continue
		}
		if result, ok := rule.Head.Value.Value.(ast.Var); ok {
			return origin{alias: result}
		}
	}
	return origin{}
}

func (s step) unbound(term *ast.Term) bool {
	_, isVar := s.plug(term).Value.(ast.Var)
	return isVar
}

func (s step) assign(term *ast.Term, from origin) {
	if variable, ok := term.Value.(ast.Var); ok {
		s.origins[variable] = from
	}
}

// origin finds where a term's value comes from.
func (s step) origin(term *ast.Term) origin {
	switch value := term.Value.(type) {
	case ast.Var:
		return s.follow(s.origins[value])
	case ast.Ref:
		rest := s.plugAll(value[1:])
		switch {
		case value.HasPrefix(ast.InputRootRef):
			return origin{path: ast.InputRootRef.Concat(rest)}
		case !value.HasPrefix(ast.DefaultRootRef):
			from := s.origin(value[0])
			if from.path != nil {
				from.path = from.path.Concat(rest)
			}
			return from
		case len(rest) > 1 && stringOf(rest[0]) == "reference":
			return origin{name: stringOf(rest[1])}
		default:
			return s.ruleResult(value)
		}
	}
	return origin{}
}

func (t *tracer) follow(from origin) origin {
	for i := 0; from.alias != "" && i < maxAliases; i++ {
		from = t.origins[from.alias]
	}
	return from
}

func (s step) plugAll(terms []*ast.Term) ast.Ref {
	plugged := make(ast.Ref, len(terms))
	for i, term := range terms {
		plugged[i] = s.plug(term)
	}
	return plugged
}

// value returns what a term stands for, if that is one known value.
func (s step) value(term *ast.Term) (ast.Value, bool) {
	ref, isRef := term.Value.(ast.Ref)
	if !isRef {
		plugged := s.plug(term)
		return plugged.Value, plugged.IsGround()
	}
	root := s.plug(ref[0]).Value
	switch from := s.follow(s.origin(term)); {
	case ref.HasPrefix(ast.InputRootRef):
		root = s.input
	case ref.HasPrefix(packageRef()) && len(ref) == 3 && from.path != nil:
		return s.value(ast.NewTerm(from.path))
	case ref.HasPrefix(ast.DefaultRootRef):
		root = s.world.root
	}
	value, err := root.Find(s.plugAll(ref[1:]))
	return value, err == nil && value.IsGround()
}

// checkPath notes a path from input that leads nowhere.
func (s step) checkPath(term *ast.Term) {
	if _, isRef := term.Value.(ast.Ref); !isRef || len(s.absent) >= maxFindings {
		return
	}
	path := s.origin(term).path
	if path == nil {
		return
	}
	keys := path.StringPrefix()[1:]
	if _, err := s.input.Find(keys); err == nil {
		return
	}
	names := stringsOf(keys)
	if !slices.ContainsFunc(s.absent, func(known []string) bool { return slices.Equal(known, names) }) {
		s.absent = append(s.absent, names)
	}
}

func stringOf(term *ast.Term) string {
	s, _ := term.Value.(ast.String)
	return string(s)
}

func stringsOf(terms []*ast.Term) []string {
	var list []string
	for _, term := range terms {
		list = append(list, stringOf(term))
	}
	return list
}
