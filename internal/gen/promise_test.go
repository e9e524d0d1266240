package main

import (
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/internal/cli"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

const module = "github.com/rvctl/rvctl/"

func TestCommandsAndFlagsKeepTheirPromise(t *testing.T) {
	var have []string
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		have = append(have, cmd.CommandPath())
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			have = append(have, cmd.CommandPath()+" --"+f.Name)
			if f.Shorthand != "" {
				have = append(have, cmd.CommandPath()+" -"+f.Shorthand)
			}
		})
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	root, script := cli.Commands()
	visit(root)
	visit(script)
	testkit.KeepsPromise(t, "commands.txt", have)
}

func TestExportsKeepTheirPromise(t *testing.T) {
	var have []string
	for _, pkg := range publicPackages(t) {
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				have = append(have, describeExport(object)...)
			}
		}
	}
	for _, line := range have {
		if strings.Contains(line, "internal/") {
			t.Errorf("no other module can name a type in this: %s", line)
		}
	}
	testkit.KeepsPromise(t, "api.txt", have)
}

func publicPackages(t *testing.T) (packages []*types.Package) {
	list := exec.Command("go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", "./cmd/rvctl")
	list.Dir = testkit.Root()
	out, err := list.Output()
	if err != nil {
		t.Fatal(err)
	}
	files := map[string]string{}
	for line := range strings.Lines(string(out)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		files[path] = file
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for _, path := range slices.Sorted(maps.Keys(files)) {
		if name, ours := strings.CutPrefix(path, module); ours && !strings.Contains(name, "/") {
			pkg, err := compiled.Import(path)
			if err != nil {
				t.Fatal(err)
			}
			packages = append(packages, pkg)
		}
	}
	return packages
}

// describeExport returns a line for an object, and one for each of its fields and methods.
func describeExport(object types.Object) []string {
	name := object.Pkg().Name() + "." + object.Name()
	switch object := object.(type) {
	case *types.Const:
		return []string{name + " = " + object.Val().ExactString()}
	case *types.TypeName:
		if object.IsAlias() {
			return []string{name + " = " + spell(types.Unalias(object.Type()))}
		}
		return describeType(name, object.Type())
	}
	return []string{name + " " + spell(object.Type())}
}

func describeType(name string, t types.Type) (lines []string) {
	receiver := types.Type(types.NewPointer(t))
	switch underlying := t.Underlying().(type) {
	case *types.Struct:
		lines = append(lines, name+" struct")
		for i := range underlying.NumFields() {
			if field := underlying.Field(i); field.Exported() {
				lines = append(lines, strings.TrimSpace(name+"."+field.Name()+" "+spell(field.Type())+" "+underlying.Tag(i)))
			}
		}
	case *types.Interface:
		lines, receiver = append(lines, name+" interface"), t
	default:
		lines = append(lines, name+" "+spell(underlying))
	}
	for method := range types.NewMethodSet(receiver).Methods() {
		if method.Obj().Exported() {
			lines = append(lines, name+"."+method.Obj().Name()+" "+spell(method.Type()))
		}
	}
	return lines
}

// spell leaves out the names of parameters, on which no caller can depend.
func spell(t types.Type) string {
	return types.TypeString(withoutNames(t), func(pkg *types.Package) string { return strings.TrimPrefix(pkg.Path(), module) })
}

func withoutNames(t types.Type) types.Type {
	signature, ok := t.(*types.Signature)
	if !ok {
		return t
	}
	unnamed := func(tuple *types.Tuple) *types.Tuple {
		var all []*types.Var
		for v := range tuple.Variables() {
			all = append(all, types.NewParam(token.NoPos, nil, "", withoutNames(v.Type())))
		}
		return types.NewTuple(all...)
	}
	return types.NewSignatureType(nil, nil, nil, unnamed(signature.Params()), unnamed(signature.Results()), signature.Variadic())
}
