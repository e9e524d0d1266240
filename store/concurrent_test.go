package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rvctl/rvctl/internal/fault"
)

func testTenImporters(t *testing.T, newLocation locator) {
	for range 3 { // each time on a store that all ten must create
		location := newLocation(t)
		var children []*child
		var want []string
		for i := range 10 {
			values := []string{fmt.Sprintf("own%d=1", i), fmt.Sprintf("shared=%d", i)}
			children, want = append(children, startChild(t, location, signed(release(fmt.Sprintf("app %d", i), values...), alice))), append(want, values...)
		}
		for _, c := range children {
			c.proceed()
		}
		for _, c := range children {
			c.wantStatus(0)
		}
		s := newSite(t, location)
		s.holds(want...)
		s.passesRecheck()
	}
}

// Whichever replica is first, the other must see all that it did.
func testRacingReplicas(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	replicas := []*site{s, newSite(t, s.location)}
	race := func(changes ...Change) (reasons string) {
		errs := make([]error, 2)
		var group errgroup.Group
		for i, replica := range replicas {
			group.Go(func() error {
				if _, errs[i] = replica.Import(t.Context(), changes[i:i+1], ImportOptions{}); fault.Reason(errs[i]) == "" {
					return errs[i]
				}
				return nil
			})
		}
		wantEqual(t, group.Wait(), nil)
		slices.Reverse(replicas)
		return fault.Reason(errs[0]) + fault.Reason(errs[1])
	}
	var want []string
	for i := range 20 {
		of := func(id, version, content string) Change {
			return s.add(signed(release(fmt.Sprintf("%s%d %s", id, i, version), fmt.Sprintf("%s%d=%s", id, i, content)), alice))
		}
		race(of("floor", "1", "old"), refresh(of("floor", "2", "new")))
		bad := of("bad", "1", "bad")
		race(bad, s.add(revocation(bad.Selection.Source().Bundle(), alice)))
		wantEqual(t, race(of("twin", "1", "x"), of("twin", "1", "y")), "conflict")
		wantEqual(t, len(must(s.Delete(t.Context(), fmt.Sprint("twin", i)))), 1)
		want = append(want, fmt.Sprintf("floor%d=new", i))
	}
	s.holds(want...)
	s.passesRecheck()
}

func testConsistentReads(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	writer := newSite(t, s.location)
	version := func(n int) Change {
		return refresh(s.add(signed(release(fmt.Sprint("app ", n), fmt.Sprint("a=", n), fmt.Sprint("b=", n)), alice)))
	}
	s.accepts(version(0))
	done := make(chan error, 1)
	go func() {
		var err error
		for n := 1; n <= 30 && err == nil; n++ {
			_, err = writer.Import(t.Context(), []Change{version(n)}, ImportOptions{})
		}
		done <- err
	}()
	for len(done) == 0 {
		records := must(s.List(t.Context(), Query{}))
		wantEqual(t, len(records), 2)
		wantEqual(t, records[0].Evidence, records[1].Evidence)
		wantEqual(t, records[0].JSON, digestJSON(records[0].Evidence.Version))
		s.passesRecheck() // which compares tables that it reads one after another
	}
	wantEqual(t, <-done, nil)
}

func testInterruptedWait(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	other := newSite(t, s.location)
	changes := []Change{s.add(signed(release("app 1", "a=1"), alice))}
	wantEqual(t, s.write(t.Context(), func(*tx) error {
		other.holds() // a reader does not wait for a writer
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		_, err := other.Import(ctx, changes, ImportOptions{})
		wantEqual(t, errors.Is(err, context.DeadlineExceeded), true)
		return nil
	}), nil)
	other.holds()
	other.accepts(changes...)
}

// SQLite cannot commit while anyone reads, and gives up after sqliteWait.
func TestImportOutlastsSlowReader(t *testing.T) {
	t.Parallel()
	s := newSite(t, newFile(t))
	changes := []Change{s.add(signed(release("app 1", "a=1"), alice))}
	done := make(chan error)
	wantEqual(t, s.read(t.Context(), func(in *tx) error {
		must(in.meta(readMeta))
		go func() {
			_, err := s.Import(t.Context(), changes, ImportOptions{})
			done <- err
		}()
		time.Sleep(sqliteWait * 3 / 2)
		return nil
	}), nil)
	wantEqual(t, <-done, nil)
	s.holds("a=1")
	s.passesRecheck()
}
