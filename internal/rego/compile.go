// Package rego compiles and runs Rego policies that were written for Trustee.
//
// Trustee's engine is regorus and this one is OPA, set up to differ as little
// as it can: both syntaxes load, a failing built-in ends the evaluation, and a
// fault in a rule that nothing uses does no harm. A policy can reach neither
// the network nor the environment, and has a few seconds to answer.
package rego

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/rvctl/rvctl/internal/input"
)

// maxErrors bounds how many of a policy's mistakes one message lists.
const maxErrors = 5

// A Program is a compiled policy. It is safe for concurrent use.
type Program struct {
	file     string
	parsed   *ast.Module // as written: the compiler rewrites its own copy
	compiler *ast.Compiler
	strings  map[string]bool
	lists    map[string]bool

	verdict       verdictRules
	query         ast.Body
	queryCompiler ast.QueryCompiler
}

// Compile reads a policy in Rego v1 or v0. file names it in errors.
func Compile(file string, source []byte) (*Program, error) {
	if len(source) > input.MaxSize {
		return nil, fmt.Errorf("%s: %w", file, input.ErrTooLarge)
	}
	text, err := input.Text(source)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file, err)
	}
	if strings.TrimSpace(string(text)) == "" {
		return nil, fmt.Errorf("%s: is empty, but should hold a Rego policy", file)
	}

	if line := tooDeep(text); line > 0 {
		return nil, fmt.Errorf("%s:%d: is nested deeper than the limit of %d levels", file, line, input.MaxDepth)
	}

	var syntaxErr, compileErr error
	for _, dialect := range []ast.ParserOptions{
		{RegoVersion: ast.RegoV1},
		{RegoVersion: ast.RegoV0},
		{RegoVersion: ast.RegoV0, AllFutureKeywords: true},
	} {
		module, err := ast.ParseModuleWithOpts(file, string(text), dialect)
		if err != nil {
			// A complaint about a missing "if" or "contains" means that this is v0,
			// and that the real mistake is in a later attempt's error.
			if syntaxErr == nil || strings.Contains(syntaxErr.Error(), "keyword is required") {
				syntaxErr = describe(file, err)
			}
			continue
		}
		program, err := compile(file, module)
		if err == nil {
			return program, nil
		}
		compileErr = cmp.Or(compileErr, err)
	}
	return nil, cmp.Or(compileErr, syntaxErr)
}

// tooDeep returns the line on which brackets pass [input.MaxDepth], or 0. OPA's
// own limit is thousands of levels, and its compiler cannot be interrupted.
func tooDeep(text []byte) int {
	depth := 0
	var until byte // what ends the string or comment that the scan is in
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case until == '"' && c == '\\':
			i++
		case until != 0:
			if c == until {
				until = 0
			}
		case c == '"' || c == '`':
			until = c
		case c == '#':
			until = '\n'
		case c == '(' || c == '[' || c == '{':
			if depth++; depth > input.MaxDepth {
				return 1 + bytes.Count(text[:i], []byte("\n"))
			}
		case c == ')' || c == ']' || c == '}':
			depth--
		}
	}
	return 0
}

func compile(file string, module *ast.Module) (*Program, error) {
	if path := module.Package.Path; !path.Equal(packageRef()) {
		return nil, fmt.Errorf("%s: the package is %q; write `package policy`", file, strings.TrimPrefix(path.String(), "data."))
	}
	attempt := func() *ast.Compiler {
		compiler := ast.NewCompiler().WithCapabilities(capabilities()).SetErrorLimit(maxErrors)
		compiler.Compile(map[string]*ast.Module{file: module})
		return compiler
	}
	compiler := attempt()
	if compiler.Failed() {
		dropUnusedRules(module)
		compiler = attempt()
	}
	if compiler.Failed() {
		return nil, describe(file, compiler.Errors)
	}

	p := &Program{file: file, parsed: module, compiler: compiler, strings: map[string]bool{}, lists: findLists(module)}
	ast.WalkTerms(module, func(term *ast.Term) bool {
		if s, ok := term.Value.(ast.String); ok {
			p.strings[string(s)] = true
		}
		return false
	})
	var err error
	if p.verdict, err = findVerdict(compiler); err != nil {
		return nil, fmt.Errorf("%s: %w", file, err)
	}
	query, err := ast.ParseBody(p.verdict.query())
	if err != nil {
		return nil, describe(file, err)
	}
	p.queryCompiler = compiler.QueryCompiler()
	if p.query, err = p.queryCompiler.Compile(query); err != nil {
		return nil, describe(file, err)
	}
	return p, nil
}

// Form tells which rules hold the policy's verdict, and so which input it expects.
func (p *Program) Form() Form { return p.verdict.form }

// Mentions reports whether s stands in the policy as a string or as a key in a path.
func (p *Program) Mentions(s string) bool { return p.strings[s] }

// Lists tells, for each name that the policy plainly tests in one way only, whether it takes the value for a list.
func (p *Program) Lists() map[string]bool { return p.lists }

func packageRef() ast.Ref { return ast.Ref{ast.DefaultRootDocument, ast.StringTerm("policy")} }

// dropUnusedRules keeps the rules that a verdict may depend on. Trustee never
// looks at the others, so policies in use have mistakes there that OPA refuses.
func dropUnusedRules(module *ast.Module) {
	byName := map[string][]*ast.Rule{}
	for _, rule := range module.Rules {
		byName[ruleName(rule)] = append(byName[ruleName(rule)], rule)
	}
	used, pending := map[string]bool{}, entryRules()
	wholePackage := false
	visit := func(term *ast.Term) bool {
		switch value := term.Value.(type) {
		case ast.Var:
			pending = append(pending, string(value))
		case ast.String:
			pending = append(pending, string(value))
		case ast.Ref:
			prefix := value.GroundPrefix()
			wholePackage = wholePackage || prefix.HasPrefix(ast.DefaultRootRef) && packageRef().HasPrefix(prefix)
		}
		return false
	}
	for _, imported := range module.Imports {
		ast.WalkTerms(imported, visit)
	}
	for len(pending) > 0 {
		name := pending[0]
		if pending = pending[1:]; used[name] {
			continue
		}
		used[name] = true
		for _, rule := range byName[name] {
			for ; rule != nil; rule = rule.Else {
				ast.WalkTerms(rule.Head.Ref(), visit)
				ast.WalkTerms(rule, visit)
			}
		}
	}
	if !wholePackage {
		module.Rules = slices.DeleteFunc(module.Rules, func(rule *ast.Rule) bool { return !used[ruleName(rule)] })
	}
}

func ruleName(rule *ast.Rule) string { return rule.Head.Ref()[0].String() }

// capabilities is OPA's built-ins without those that [withheld] names, plus ours.
var capabilities = sync.OnceValue(func() *ast.Capabilities {
	c := ast.CapabilitiesForThisVersion()
	c.AllowNet = []string{}
	c.Builtins = append(slices.DeleteFunc(slices.Clone(c.Builtins), withheld), declarations()...)
	return c
})

// withheld reports whether a built-in can reach beyond the policy's input. The
// schema functions can: they load the URL or file that a "$ref" names.
func withheld(builtin *ast.Builtin) bool {
	name := builtin.Name
	if name == "time.now_ns" {
		return false
	}
	return builtin.Nondeterministic || strings.HasPrefix(name, "net.") || strings.HasPrefix(name, "providers.") ||
		name == "json.match_schema" || name == "json.verify_schema"
}

// describe words OPA's errors as "file:line: cause", one a line.
func describe(file string, err error) error {
	list, ok := errors.AsType[ast.Errors](err)
	if one, isOne := errors.AsType[*ast.Error](err); isOne && !ok {
		list = ast.Errors{one}
	} else if !ok {
		return fmt.Errorf("%s: %w", file, err)
	}
	var lines []string
	for _, e := range list[:min(len(list), maxErrors)] {
		message := e.Message
		name, _ := strings.CutPrefix(message, "undefined function ")
		if builtin := ast.BuiltinMap[name]; builtin != nil && withheld(builtin) {
			message = name + " is not available: a policy cannot use the network, the environment or chance"
		}
		lines = append(lines, at(file, e.Location)+": "+message)
	}
	return errors.New(strings.Join(slices.Compact(lines), "\n"))
}

func at(file string, location *ast.Location) string {
	if location == nil || location.File != file || location.Row == 0 {
		return file
	}
	return fmt.Sprintf("%s:%d", file, location.Row)
}
