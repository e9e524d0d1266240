package rego

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
)

// maxFindings bounds the comparisons, and the absent paths, that a trace keeps.
const maxFindings = 10_000

// A Comparison is a place where a policy held a claim against a reference value.
type Comparison struct {
	Name string
	// Path is where the claim lies, as in Rego; empty if the policy computed it.
	Path    string
	Claimed any
	// Operator is "==", "in" or an ordering, read with the claim on its left.
	// It is empty for rvctl.match, whose caller knows the answer.
	Operator string
	// Holds tells whether the operator's test was true. A "!=" counts as a "==".
	Holds bool
	// Unreached marks a line that the policy did not get to, as an earlier one failed.
	Unreached bool
}

var operators = map[string]string{
	"eq": "==", "equal": "==", "neq": "==", "internal.member_2": "in",
	"lt": "<", "lte": "<=", "gt": ">", "gte": ">=",
}

// mirrored is each operator with its operands exchanged.
var mirrored = map[string]string{"==": "==", "in": "contains", "<": ">", "<=": ">=", ">": "<", ">=": "<="}

// compare records a test of which one side is a reference value and the other is not.
func (s step) compare(operator string, claim, reference *ast.Term) {
	if s.follow(s.origin(claim)).name != "" {
		claim, reference, operator = reference, claim, mirrored[operator]
	}
	name, from := s.follow(s.origin(reference)).name, s.follow(s.origin(claim))
	// A literal, as in `value != null`, is no claim.
	if _, isRef := claim.Value.(ast.Ref); name == "" || from.name != "" || !isRef && claim.IsGround() {
		return
	}
	claimed, ok := s.value(claim)
	if !ok {
		return
	}
	expected, ok := s.value(reference)
	if !ok {
		expected = s.world.reference(name)
		if ref, isRef := reference.Value.(ast.Ref); isRef && operator == "==" && !s.plugAll(ref).IsGround() {
			operator = "in" // as in `claim == values[_]`
		}
	}
	s.record(name, from.path, claimed, Comparison{Operator: operator, Holds: holds(operator, claimed, expected)})
}

// compareAll records the argument of rvctl.match.
func (s step) compareAll(arg *ast.Term) {
	value, _ := s.value(arg)
	if object, ok := value.(ast.Object); ok {
		object.Foreach(func(name, claimed *ast.Term) {
			s.record(stringOf(name), nil, claimed.Value, Comparison{})
		})
	}
}

// addUnreached adds the plain lines, such as `input.a in data.reference.b`, that
// the evaluation did not complete: mending one value a run is slow work.
func (t *tracer) addUnreached(module *ast.Module) {
	compared := map[string]bool{}
	for _, c := range t.comparisons {
		compared[c.Name] = true
	}
	ast.WalkExprs(module, func(expr *ast.Expr) bool {
		if !expr.IsCall() || len(expr.Operands()) != 2 {
			return false
		}
		operator, claim, reference := operators[expr.Operator().String()], expr.Operand(0), expr.Operand(1)
		if literalName(claim) != "" {
			claim, reference, operator = reference, claim, mirrored[operator]
		}
		name := literalName(reference)
		path, _ := claim.Value.(ast.Ref)
		if operator == "" || name == "" || compared[name] || !path.HasPrefix(ast.InputRootRef) {
			return false
		}
		if claimed, err := t.input.Find(path[1:]); err == nil {
			c := Comparison{Operator: operator, Holds: holds(operator, claimed, t.world.reference(name)), Unreached: !t.world.seen[name]}
			t.record(name, path, claimed, c)
		}
		return false
	})
}

// findLists looks at lines such as `input.a in data.reference.b` and `input.a == data.reference.b`.
func findLists(module *ast.Module) map[string]bool {
	uses, isList, isSingle := map[string]int{}, map[string]int{}, map[string]int{}
	ast.WalkTerms(module, func(term *ast.Term) bool {
		uses[literalName(term)]++
		return false
	})
	ast.WalkExprs(module, func(expr *ast.Expr) bool {
		if !expr.IsCall() || len(expr.Operands()) != 2 {
			return false
		}
		switch claim, reference := expr.Operand(0), expr.Operand(1); expr.Operator().String() {
		case ast.Member.Name:
			isList[literalName(reference)]++
		case ast.Equal.Name, ast.GreaterThanEq.Name, ast.LessThanEq.Name:
			isSingle[literalName(reference)]++
			isSingle[literalName(claim)]++
		}
		return false
	})
	lists := map[string]bool{}
	for name, count := range uses {
		if name != "" && (isList[name] == count || isSingle[name] == count) {
			lists[name] = isList[name] == count
		}
	}
	return lists
}

// literalName returns the name in query_reference_value("name") or data.reference.name.
func literalName(term *ast.Term) string {
	switch value := term.Value.(type) {
	case ast.Call:
		if len(value) == 2 && value[0].String() == queryReference {
			return stringOf(value[1])
		}
	case ast.Ref:
		if len(value) == 3 && value.HasPrefix(ast.DefaultRootRef) && stringOf(value[1]) == "reference" {
			return stringOf(value[2])
		}
	}
	return ""
}

// record keeps one comparison for each name and claimed value. A loop over a
// list of values holds if any turn of it does.
func (t *tracer) record(name string, path ast.Ref, claimed ast.Value, c Comparison) {
	key := ast.String(name).String() + claimed.String()
	if i, ok := t.positions[key]; ok {
		t.comparisons[i].Holds = t.comparisons[i].Holds || c.Holds
		return
	}
	var err error
	if c.Claimed, err = ast.JSON(claimed); err != nil || len(t.comparisons) >= maxFindings {
		return
	}
	if c.Name = name; path != nil && path.IsGround() {
		c.Path = path.String()
	}
	t.positions[key] = len(t.comparisons)
	t.comparisons = append(t.comparisons, c)
}

func holds(operator string, left, right ast.Value) bool {
	order := left.Compare(right)
	switch operator {
	case "in":
		return contains(right, left)
	case "contains":
		return contains(left, right)
	case "<":
		return order < 0
	case "<=":
		return order <= 0
	case ">":
		return order > 0
	case ">=":
		return order >= 0
	default:
		return order == 0
	}
}

func contains(collection, item ast.Value) bool {
	same := func(term *ast.Term) bool { return term.Value.Compare(item) == 0 }
	switch c := collection.(type) {
	case *ast.Array:
		return c.Until(same)
	case ast.Set:
		return slices.ContainsFunc(c.Slice(), same)
	case ast.Object:
		return c.Until(func(_, value *ast.Term) bool { return same(value) })
	}
	return false
}
