package audit_test

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/testing/logtest"
)

// everyAudit returns the outcome of each audit that reads a log.
func everyAudit(t *testing.T, a *audit.Auditor, release audit.Document) []error {
	t.Helper()
	return []error{
		must(a.Log(t.Context())).Err(),
		must(a.Releases(t.Context(), audit.Release{Document: release})).Err(),
		must(a.Signer(t.Context(), audit.SignerOptions{Known: []audit.Document{release}})).Err(),
		must(a.Pack(t.Context(), filepath.Join(t.TempDir(), "pack.json"), of(release))).Err(),
	}
}

func TestAFolderThatIsBehindNeverPasses(t *testing.T) {
	p, log := newPublisher(), logtest.New(t).Grow(1).Grow(2)
	release := p.release("1", log)
	a := p.auditor(t, log)
	log.Write("checkpoint", []byte(log.Checkpoint(1)))
	// The bundle alone shows it, and the state then remembers that.
	if report := expect(t, "unfinished")(a.Releases(t.Context(), audit.Release{Document: release})); report.Result != audit.Incomplete {
		t.Errorf("the result is %s", report.Result)
	}
	for _, err := range everyAudit(t, at(a, "file://"+log.Dir), release) {
		if expectError(t, "unfinished", err); !strings.Contains(err.Error(), "a folder has no cache") {
			t.Errorf("got %v", err)
		}
	}
	log.Write("checkpoint", []byte(log.Checkpoint(3)))
	for _, err := range everyAudit(t, a, release) {
		expectError(t, "pass", err)
	}
}

func TestAURLMayBeBehindOnlyForAWhile(t *testing.T) {
	p, log := newPublisher(), logtest.New(t).Grow(1).Grow(2)
	release := p.release("1", log)
	a := at(p.auditor(t, log), logtest.Serve(log).URL)
	expect(t, "pass")(a.Log(t.Context()))
	log.Write("checkpoint", []byte(log.Checkpoint(1)))
	expectSteps(t, expect(t, "pass")(a.Log(t.Context())), "PPS")

	writeFile(t, a.StateFile, "%s", regexp.MustCompile(`"since": "[^"]*"`).ReplaceAll(readFile(a.StateFile).Data, []byte(`"since": "2020-01-01T00:00:00Z"`)))
	log.Write("checkpoint", []byte(log.Checkpoint(2))) // creeping up does not restart the clock
	for _, err := range everyAudit(t, a, release) {
		if expectError(t, "unfinished", err); !strings.Contains(err.Error(), "behind since 2020-01-01") {
			t.Errorf("got %v", err)
		}
	}

	// A busy log behind a cache is always stale, and yet shows what it owed.
	newer := p.release("2", log)
	log.Write("checkpoint", []byte(log.Checkpoint(3)))
	if report := expect(t, "pass")(a.Releases(t.Context(), audit.Release{Document: newer})); !report.Trees[0].Stale {
		t.Error("the checkpoint is not reported as stale")
	}
	log.Write("checkpoint", []byte(log.Checkpoint(4)))
	expectSteps(t, expect(t, "pass")(a.Log(t.Context())), "PP")
	if state := string(readFile(a.StateFile).Data); strings.Contains(state, "behind") || !strings.Contains(state, `"version": 1`) {
		t.Errorf("the state: %s", state)
	}
}
