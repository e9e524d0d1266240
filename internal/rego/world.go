package rego

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/storage"
	"github.com/open-policy-agent/opa/v1/topdown"
	"github.com/open-policy-agent/opa/v1/types"
)

// The functions that a policy has beyond OPA's own.
const (
	queryReference = "query_reference_value"
	queryArtifact  = "query_artifact_server"
	matchReleases  = "rvctl.match"
	matchOutcomes  = "rvctl.outcomes"
)

func declarations() []*ast.Builtin {
	return []*ast.Builtin{
		{Name: queryReference, Decl: types.NewFunction(types.Args(types.S), types.A)},
		{Name: queryArtifact, Decl: types.NewFunction(types.Args(types.A), types.A)},
		{Name: matchReleases, Decl: types.NewFunction(types.Args(types.A), types.NewObject(nil, types.NewDynamicProperty(types.S, types.B)))},
		{Name: matchOutcomes, Decl: types.NewFunction(types.Args(types.A), types.NewObject(nil, types.NewDynamicProperty(types.S, types.S)))},
	}
}

// Data is data.reference and data.releases, converted once for any number of evaluations.
type Data struct {
	reference, releases ast.Value
}

// NewData converts the reference values, by name, and the list of releases.
func NewData(reference map[string]any, releases []any) (*Data, error) {
	referenceValue, err := ast.InterfaceToValue(reference)
	if err != nil {
		return nil, err
	}
	releasesValue, err := ast.InterfaceToValue(releases)
	if err != nil {
		return nil, err
	}
	return &Data{reference: referenceValue, releases: releasesValue}, nil
}

// world answers one evaluation's reads and calls, and notes which names it asked for.
type world struct {
	storage.WritesNotSupported
	storage.TriggersNotSupported
	storage.PolicyNotSupported

	query    Query
	root     ast.Value
	reshaped map[string]ast.Value
	read     []string
	seen     map[string]bool
	readAll  bool
}

func newWorld(q Query) (*world, error) {
	if q.Root != nil {
		root, err := ast.InterfaceToValue(q.Root)
		return &world{query: q, root: root, seen: map[string]bool{}}, err
	}
	facts, err := ast.InterfaceToValue(q.Facts)
	if err != nil {
		return nil, err
	}
	root := ast.NewObject(
		ast.Item(ast.StringTerm("reference"), ast.NewTerm(q.Data.reference)),
		ast.Item(ast.StringTerm("releases"), ast.NewTerm(q.Data.releases)),
		ast.Item(ast.StringTerm("appraisal"), ast.NewTerm(facts)),
	)
	reshaped := map[string]ast.Value{}
	for name, value := range q.Reshaped {
		if reshaped[name], err = ast.InterfaceToValue(value); err != nil {
			return nil, err
		}
	}
	return &world{query: q, root: root, reshaped: reshaped, seen: map[string]bool{}}, nil
}

func (w *world) note(name string) {
	if !w.seen[name] {
		w.seen[name] = true
		w.read = append(w.read, name)
	}
}

// reference returns the value of a name, or null as Trustee does.
func (w *world) reference(name string) ast.Value {
	if value, ok := w.reshaped[name]; ok {
		return value
	}
	value, err := w.query.Data.reference.Find(ast.Ref{ast.StringTerm(name)})
	if err != nil {
		return ast.Null{}
	}
	return value
}

func (w *world) builtins() map[string]*topdown.Builtin {
	functions := map[string]func(ast.Value) (ast.Value, error){
		queryReference: w.queryReference,
		matchReleases:  func(arg ast.Value) (ast.Value, error) { return match(w, arg, w.query.Match) },
		matchOutcomes:  func(arg ast.Value) (ast.Value, error) { return match(w, arg, w.query.Outcomes) },
		queryArtifact: func(ast.Value) (ast.Value, error) {
			return nil, errors.New("rvctl asks no server; import the values and use " + queryReference)
		},
	}
	builtins := map[string]*topdown.Builtin{}
	for _, declaration := range declarations() {
		call := func(ctx topdown.BuiltinContext, args []*ast.Term, yield func(*ast.Term) error) error {
			value, err := functions[declaration.Name](args[0].Value)
			if err != nil {
				return topdown.Halt{Err: &topdown.Error{
					Code: topdown.BuiltinErr, Message: declaration.Name + ": " + err.Error(), Location: ctx.Location,
				}}
			}
			return yield(ast.NewTerm(value))
		}
		builtins[declaration.Name] = &topdown.Builtin{Decl: declaration, Func: call}
	}
	return builtins
}

func (w *world) queryReference(arg ast.Value) (ast.Value, error) {
	name, ok := arg.(ast.String)
	if !ok {
		return nil, errors.New("the name must be a string")
	}
	w.note(string(name))
	return w.reference(string(name)), nil
}

func match[T any](w *world, arg ast.Value, judge func(map[string]any) map[string]T) (ast.Value, error) {
	value, err := ast.JSON(arg)
	claimed, ok := value.(map[string]any)
	if err != nil || !ok {
		return nil, errors.New("the argument must be an object from reference names to claims")
	}
	answers, object := judge(claimed), map[string]any{}
	for _, name := range slices.Sorted(maps.Keys(answers)) {
		w.note(name)
		object[name] = answers[name]
	}
	return ast.InterfaceToValue(object)
}

// Read and the methods after it make world a [storage.Store] that only reads.
func (w *world) Read(_ context.Context, _ storage.Transaction, path storage.Path) (any, error) {
	value := w.root
	switch {
	case len(path) > 1 && path[0] == "reference":
		w.note(path[1])
		if reshaped, ok := w.reshaped[path[1]]; ok {
			value, path = reshaped, path[2:]
		}
	case len(path) == 0, path[0] == "reference", path[0] == "releases":
		w.readAll = true
	}
	for i, key := range path {
		step := ast.Ref{ast.StringTerm(key)}
		if _, isArray := value.(*ast.Array); isArray {
			step = path[i : i+1].Ref(ast.DefaultRootDocument)[1:] // reads the key as a number
		}
		var err error
		if value, err = value.Find(step); err != nil {
			return nil, &storage.Error{Code: storage.NotFoundErr}
		}
	}
	return value, nil
}

func (w *world) NewTransaction(context.Context, ...storage.TransactionParams) (storage.Transaction, error) {
	return w, nil
}

func (*world) ID() uint64                                        { return 0 }
func (*world) Commit(context.Context, storage.Transaction) error { return nil }
func (*world) Abort(context.Context, storage.Transaction)        {}

func (*world) Truncate(context.Context, storage.Transaction, storage.TransactionParams, storage.Iterator) error {
	return &storage.Error{Code: storage.WritesNotSupportedErr}
}
