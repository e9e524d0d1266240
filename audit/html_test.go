package audit_test

import (
	"crypto/sha256"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/testing/logtest"
	"github.com/rvctl/rvctl/manifest"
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

func TestThePageSaysWhatWasAudited(t *testing.T) {
	p, log := newPublisher(), logtest.New(t).Grow(4)
	text := payload("1.4", time.Date(2099, 1, 2, 3, 4, 5, 0, time.UTC))
	release, a := document(p.bundle(manifest.ReleaseType, text, log)), p.auditor(t, log)
	always := []string{"PASS means", fmt.Sprintf("sha256:%x", sha256.Sum256(text)), fmt.Sprintf("key sha256:%x (platform)", sha256.Sum256(p.der()))}
	for report, wanted := range map[*audit.Report][]string{
		must(a.Releases(t.Context(), audit.Release{Document: release})):                                          {">proxy<", "sha256:" + digest, "2099-01-02T03:04:05Z", "Revocation was not checked"},
		must(a.Signer(t.Context(), audit.SignerOptions{Known: []audit.Document{release}, From: new(uint64(3))})): {"PASS, from a start index only", "before index 3"},
	} {
		var page strings.Builder
		expectError(t, "pass", report.WriteHTML(&page))
		for _, want := range append(wanted, always...) {
			if !strings.Contains(page.String(), want) {
				t.Errorf("the page of audit %s lacks %q", report.Audit, want)
			}
		}
	}
}
