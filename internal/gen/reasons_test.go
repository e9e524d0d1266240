package main

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// Reasons are words for programs to rely on, so each must be in the manual.
func TestEveryReasonIsInTheManual(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(testkit.Root(), "docs", "reasons.md"))
	if err != nil {
		t.Fatal(err)
	}
	reasons := reasonsInSource(t)
	if !slices.Contains(reasons, "untrusted-signer") || !slices.Contains(reasons, "wrong-vmpl") {
		t.Fatalf("the search misses reasons, and found only %q", reasons)
	}
	for _, reason := range reasons {
		if !bytes.Contains(page, []byte("`"+reason+"`")) {
			t.Errorf("docs/reasons.md lacks %s", reason)
		}
	}
}

var (
	refusal      = regexp.MustCompile(`fault\.Refuse\((?:"([a-z-]+)"|(?:\w+\.)?(\w+)),`)
	wordConstant = regexp.MustCompile(`(?m)^(?:const |\t)(\w+) += "([a-z-]+)"`)
)

func reasonsInSource(t *testing.T) (reasons []string) {
	var source []byte
	err := filepath.WalkDir(testkit.Root(), func(path string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(path) != ".go" || strings.HasSuffix(path, "_test.go") {
			return err
		}
		text, err := os.ReadFile(path)
		source = append(source, text...)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	constants := map[string][]string{}
	for _, match := range wordConstant.FindAllStringSubmatch(string(source), -1) {
		constants[match[1]] = append(constants[match[1]], match[2])
	}
	for _, match := range refusal.FindAllStringSubmatch(string(source), -1) {
		reasons = append(append(reasons, constants[match[2]]...), strings.Fields(match[1])...)
	}
	return reasons
}
