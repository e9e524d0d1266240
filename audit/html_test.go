package audit_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/testing/logtest"
)

func TestThePageIsSelfContainedAndKeepsTextAsText(t *testing.T) {
	p, log := newPublisher(), logtest.New(t)
	release := audit.Release{Document: p.release("1", log), ID: "<script src=x>"}
	release.Name = "<img src=x>\u202e"
	var page strings.Builder
	if err := expect(t, "not-in-release")(p.auditor(t, log).Releases(t.Context(), release)).WriteHTML(&page); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"<title>FAIL", `&lt;img src=x&gt;\u202e`, "&lt;script src=x&gt;", "6 passed, 1 failed, 1 skipped", log.Origin + "\n1\n"} {
		if !strings.Contains(page.String(), want) {
			t.Errorf("the page lacks %q", want)
		}
	}
	if found := regexp.MustCompile(`<(script|img|link|iframe|a )|url\(|@import`).FindString(page.String()); found != "" {
		t.Errorf("the page has %q", found)
	}
}
