package main

import (
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

var (
	localLink = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`)
	heading   = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInSlug = regexp.MustCompile(`[^a-z0-9 _-]`)
)

func TestLinksInTheManual(t *testing.T) {
	t.Parallel()
	err := filepath.WalkDir(testkit.Root(), func(page string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(page) != ".md" {
			return err
		}
		for _, link := range localLink.FindAllStringSubmatch(string(orFatal(os.ReadFile(page))(t)), -1) {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(target); err != nil || link[2] != "" && !slices.Contains(anchors(t, target), link[2]) {
				t.Errorf("%s links to %s, which does not exist", page, link[0])
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func anchors(t *testing.T, page string) (slugs []string) {
	for _, match := range heading.FindAllStringSubmatch(string(orFatal(os.ReadFile(page))(t)), -1) {
		slugs = append(slugs, strings.ReplaceAll(notInSlug.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-"))
	}
	return slugs
}

var packageRow = regexp.MustCompile("(?m)^\\| `([a-z/]+)` \\| [^|]+ \\|([^|\n]*)\\|$")

func TestImportsFollowTheArchitecture(t *testing.T) {
	t.Parallel()
	allowed := map[string][]string{}
	for _, row := range packageRow.FindAllStringSubmatch(string(orFatal(os.ReadFile(filepath.Join(testkit.Root(), "docs", "architecture.md")))(t)), -1) {
		allowed[row[1]] = strings.FieldsFunc(row[2], func(r rune) bool { return strings.ContainsRune("`, ", r) })
	}
	var mayReach func(from, to string) bool
	mayReach = func(from, to string) bool {
		return from == to || slices.ContainsFunc(allowed[from], func(next string) bool { return mayReach(next, to) })
	}
	// A package belongs to the row of the nearest folder above it.
	rowOf := func(importPath string) (row string, ours bool) {
		row, ours = strings.CutPrefix(importPath, "github.com/rvctl/rvctl/")
		for ; ours && row != "."; row = path.Dir(row) {
			if _, listed := allowed[row]; listed {
				return row, true
			}
		}
		if ours {
			t.Errorf("the architecture page has no row for %s", importPath)
		}
		return "", false
	}

	list := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...")
	list.Dir = testkit.Root()
	for line := range strings.Lines(string(orFatal(list.Output())(t))) {
		paths := strings.Fields(line)
		from, _ := rowOf(paths[0])
		for _, imported := range paths[1:] {
			if to, ours := rowOf(imported); ours && !mayReach(from, to) {
				t.Errorf("%s imports %s, but the architecture page does not let %s reach %s", paths[0], imported, from, to)
			}
		}
	}
	for from, imports := range allowed {
		if slices.ContainsFunc(imports, func(to string) bool { return mayReach(to, from) }) {
			t.Errorf("the imports of %s lead back to it", from)
		}
	}
}
