// Command gen writes the files that follow from rvctl's own tables: the command
// reference and the JSON Schemas, which are committed, or with -package the man
// pages, completions and symlink that go into a package.
//
//	go run ./internal/gen
//	go run ./internal/gen -package build
package main

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/rvctl/rvctl/internal/cli"
)

// files holds contents by slash-separated path.
type files map[string][]byte

func main() {
	packageDir := flag.String("package", "", "write the files for a package in `DIR`")
	flag.Parse()
	var err error
	if *packageDir != "" {
		err = writePackage(*packageDir)
	} else {
		err = writeCommitted()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "gen:", err)
		os.Exit(1)
	}
}

func committed() (files, error) {
	releaseFile, releaseErr := releaseSchema().marshal()
	trustPolicy, trustErr := trustSchema().marshal()
	return files{
		"docs/commands.md":                 reference(pages()),
		"docs/names.md":                    wellKnownNames(),
		"schemas/release-file.schema.json": releaseFile,
		"schemas/trust-policy.schema.json": trustPolicy,
	}, errors.Join(releaseErr, trustErr)
}

func writeCommitted() error {
	if _, err := os.Stat("cmd/rvctl"); err != nil {
		return errors.New("run this in the top folder of the repository")
	}
	all, err := committed()
	if err != nil {
		return err
	}
	return all.write(".")
}

func writePackage(dir string) error {
	root, script := cli.Commands()
	var bash, zsh, fish bytes.Buffer
	if err := errors.Join(root.GenBashCompletionV2(&bash, true), root.GenZshCompletion(&zsh), root.GenFishCompletion(&fish, true)); err != nil {
		return err
	}
	all := files{"completions/rvctl.bash": bash.Bytes(), "completions/_rvctl": zsh.Bytes(), "completions/rvctl.fish": fish.Bytes()}
	for _, p := range pages() {
		compressed, err := compress(manPage(p))
		if err != nil {
			return err
		}
		all["man/"+slug(p.path)+".1.gz"] = compressed
	}

	// The page of a command that is gone must not stay in the package.
	link := filepath.Join(dir, script.Name())
	stale, _ := filepath.Glob(filepath.Join(dir, "man", root.Name()+"*.1.gz"))
	for _, path := range append(stale, link) {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := all.write(dir); err != nil {
		return err
	}
	return os.Symlink(root.Name(), link)
}

func (f files) write(dir string) error {
	for name, content := range f {
		path := filepath.Join(dir, filepath.FromSlash(name))
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(path, content, 0o644); err != nil {
			return err
		}
	}
	return nil
}
