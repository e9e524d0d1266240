package main

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// render returns the words of a page as groff sets them. Any warning fails the test.
func render(t *testing.T, p page) string {
	t.Helper()
	var warnings bytes.Buffer
	groff := exec.Command(testkit.Tool(t, "groff"), "-man", "-Tutf8", "-ww", "-rLL=1000n", "-P-cbou")
	groff.Stdin, groff.Stderr = bytes.NewReader(manPage(p)), &warnings
	text, err := groff.Output()
	if err != nil || warnings.Len() > 0 {
		t.Fatalf("%s: %v\n%s", p.path, err, &warnings)
	}
	return words(string(text))
}

func words(text string) string { return strings.Join(strings.Fields(text), " ") }

func TestManPagesShowHelpAsTyped(t *testing.T) {
	awkward := ".SH dot\n'quote \"double\" `back` \\fB ~/a^b --flag é *_"
	for _, p := range append(pages(), page{path: "a", summary: "b", usage: "a c", text: awkward, example: awkward}) {
		want := []string{p.summary, p.usage, p.text, p.example}
		for _, flag := range p.flags {
			want = append(want, flag.name+" "+flag.text)
		}
		shown := render(t, p)
		for _, text := range want {
			if !strings.Contains(shown, words(text)) {
				t.Errorf("the page of %s lacks %q:\n%s", p.path, text, shown)
			}
		}
	}
}

func TestPackageFilesReplaceAnEarlierRun(t *testing.T) {
	dir := t.TempDir()
	check(t, writePackage(dir))
	check(t, files{"man/rvctl-gone.1.gz": nil}.write(dir))
	check(t, writePackage(dir))
	for name, want := range map[string]bool{
		"man/rvctl-gone.1.gz": false, "man/rvctl.1.gz": true, "man/rvctl-values-get.1.gz": true, "man/rv-release-tool.1.gz": true,
		"completions/rvctl.bash": true, "completions/_rvctl": true, "completions/rvctl.fish": true,
	} {
		if _, err := os.Stat(filepath.Join(dir, name)); (err == nil) != want {
			t.Errorf("%s: exists should be %v, got %v", name, want, err)
		}
	}
	if target, err := os.Readlink(filepath.Join(dir, "rv-release-tool")); target != "rvctl" {
		t.Errorf("the symlink leads to %q: %v", target, err)
	}
}
