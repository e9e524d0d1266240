package site

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

func TestASourceForgesNoLine(t *testing.T) {
	r := Import{Fetch: func(context.Context, string) ([]byte, error) { return []byte("?"), nil }}
	if _, err := r.Verify(t.Context(), "a\nverified"); err == nil || !strings.HasPrefix(err.Error(), `a\nverified: `) {
		t.Errorf("got %q", err)
	}
}

// A release expires on its way to an import only with the clock, which no script can move.
func TestImportSaysWhichReleasesOfAPackExpired(t *testing.T) {
	release := manifest.Release{ID: "app", Version: "1", Expires: time.Date(2020, 1, 2, 0, 0, 0, 0, time.UTC)}
	var result Imported
	(&Import{packs: []labelledPack{{Pack: &audit.Pack{Expired: []audit.ExpiredRelease{{Release: release}}}}}}).addPacksTo(&result)
	events := result.Events
	if e := events[0]; len(events) != 1 || e.Action != store.Skipped || e.Evidence.Release() != "app 1" || e.Cause != "the release expired at 2020-01-02T00:00:00Z" {
		t.Errorf("got %+v", events)
	}
}

func FuzzSamples(f *testing.F) {
	f.Add([]byte(`{"payload":"eyJhIjpbIjEiXSwiYiI6Mn0="}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		im := Import{Options: verify.Options{InsecureAllowUnsigned: true}}
		_ = im.AddSample(text, false)
		for _, change := range im.changes {
			if change.Selection.Source().Insecure() == "" {
				t.Fatal("a sample is not marked insecure")
			}
		}
	})
}
