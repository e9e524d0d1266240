package cli

import (
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
)

// A release expires on its way to an import only with the clock, which no script can move.
func TestImportSaysWhichReleasesOfAPackExpired(t *testing.T) {
	release := manifest.Release{ID: "app", Version: "1", Expires: time.Date(2020, 1, 2, 0, 0, 0, 0, time.UTC)}
	var out strings.Builder
	a := &app{stdout: &out}
	a.printPackNotes(withPacks(nil, []store.Pack{&audit.Pack{Expired: []audit.ExpiredRelease{{Release: release}}}}))
	if want := "Skipped app 1: the release expired at 2020-01-02T00:00:00Z\n"; out.String() != want {
		t.Errorf("printed %q, want %q", &out, want)
	}
}
