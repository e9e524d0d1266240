package main

import (
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"
)

var (
	commandSection = regexp.MustCompile(`(?m)^(?:Publish|Verify and store|Audit and appraise|Commands|Other):\n((?:  .*\n)+)`)
	commandName    = regexp.MustCompile(`(?m)^  ([a-z][a-z0-9-]*) `)
)

func TestEveryCommandHasHelpThatFits(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	seen := 0
	var visit func(path ...string)
	visit = func(path ...string) {
		seen++
		help := u.succeeds(append(path, "--help")...)
		if !strings.Contains(help, "\nExample:\n") {
			t.Errorf("rvctl %s has no example", strings.Join(path, " "))
		}
		for line := range strings.SplitSeq(help, "\n") {
			if utf8.RuneCountInString(line) > 100 {
				t.Errorf("the help of rvctl %s has the long line %q", strings.Join(path, " "), line)
			}
		}
		for _, section := range commandSection.FindAllStringSubmatch(help, -1) {
			for _, name := range commandName.FindAllStringSubmatch(section[1], -1) {
				if name[1] != "completion" { // cobra's own
					visit(append(path[:len(path):len(path)], name[1])...)
				}
			}
		}
	}
	visit()
	if seen < 40 {
		t.Errorf("found only %d commands", seen)
	}
}
