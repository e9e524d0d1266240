package site_test

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

const day = 24 * time.Hour

var (
	theLog                       = testbundle.NewLog("log.test")
	build, backup, stolen, other = testbundle.NewKey(), testbundle.NewKey(), testbundle.NewKey(), testbundle.NewKey()
	repositories                 atomic.Int32
)

// A shelf is a repository whose index a test writes by hand, so that it can say anything.
type shelf struct {
	*oci.Repository
	t     testing.TB
	index manifest.Index
}

func newShelf(t testing.TB, under string) *shelf {
	n := repositories.Add(1)
	now := time.Now().UTC().Truncate(time.Second)
	return &shelf{testkit.Must(oci.OpenRepository(fmt.Sprint(under, "/r", n))), t, manifest.Index{Repository: fmt.Sprintf("%032x", n), Issued: now, Expires: now.Add(30 * day)}}
}

func (s *shelf) put(tag string, b *manifest.Bundle) string {
	return testkit.Must(s.Push(context.Background(), tag, repository.Document(b.PayloadType, testbundle.File(b))))
}

// releaseOf takes "ID VERSION". Its one value is under the name ID.
func releaseOf(name string, keys ...testbundle.Key) *manifest.Bundle {
	id, version, _ := strings.Cut(name, " ")
	return signedBy(testbundle.Release(manifest.Release{ID: id, Version: version}, map[string]string{id: name}), keys...)
}

func signedBy(b *manifest.Bundle, keys ...testbundle.Key) *manifest.Bundle {
	for _, key := range keys {
		b = key.Sign(b, theLog)
	}
	return b
}

// list pushes a release or a revocation, and has the next index list it.
func (s *shelf) list(b *manifest.Bundle, supersedes bool) *manifest.Bundle {
	e := testkit.Must(repository.NewEntry(b))
	digest := s.put(e.Tag(), b)
	if e.Revokes != "" {
		s.index.Revocations = append(s.index.Revocations, manifest.ListedRevocation{Revokes: e.Revokes, Bundle: digest})
		return b
	}
	s.index.Releases = slices.DeleteFunc(slices.Clone(s.index.Releases), func(l manifest.ListedRelease) bool { return l.Payload == b.Digest() })
	s.index.Releases = append(s.index.Releases, manifest.ListedRelease{Release: e.Release, Payload: b.Digest(), Bundle: digest, Supersedes: supersedes})
	return b
}

func (s *shelf) release(name string, keys ...testbundle.Key) *manifest.Bundle {
	return s.list(releaseOf(name, keys...), false)
}

func revocationOf(name string, key testbundle.Key) *manifest.Bundle {
	return signedBy(testbundle.Revocation(releaseOf(name), "CVE-1"), key)
}

func (s *shelf) revoke(name string, key testbundle.Key) { s.list(revocationOf(name, key), false) }

// publish serves the next index, and returns it.
func (s *shelf) publish(key testbundle.Key) *manifest.Bundle {
	s.index.Sequence++
	b := signedBy(&manifest.Bundle{PayloadType: manifest.IndexType, Payload: testkit.Must(s.index.Marshal())}, key)
	s.put(repository.IndexTag, b)
	return b
}

// A follower is a site with a clock, which follows a shelf.
type follower struct {
	site.Sync
	t     testing.TB
	from  *shelf
	rules []verify.PublisherRule
}

func ruleFor(name string, keys ...testbundle.Key) verify.PublisherRule {
	rule := verify.PublisherRule{Name: name}
	for _, key := range keys {
		rule.Keys = append(rule.Keys, key.PublicPEM())
	}
	return rule
}

func newFile(t testing.TB) string { return filepath.Join(t.TempDir(), "store.db") }

func newFollower(t testing.TB, from *shelf, location string) *follower {
	f := &follower{t: t, from: from, rules: []verify.PublisherRule{ruleFor("vendor", build, backup, stolen), ruleFor("other", other)}}
	f.At = time.Now()
	f.Store = testkit.Must(store.Open(t.Context(), location, store.Options{Now: func() time.Time { return f.At }}))
	t.Cleanup(func() { _ = f.Store.Close() })
	return f
}

func (f *follower) policy() *verify.Policy {
	return testkit.Must(verify.NewPolicy(verify.PolicyFile{TrustedRoots: []string{theLog.Root()}, Publishers: f.rules}, ""))
}

// syncs wants a refusal's reason, or "" for success, and then exactly these live releases.
func (f *follower) syncs(reason string, live ...string) site.Synced {
	f.t.Helper()
	f.Policy = f.policy()
	result := f.From(f.t.Context(), f.from.Repository)
	if fault.Reason(result.Err) != reason || reason == "" && result.Err != nil {
		f.t.Fatalf("got %v (%q), want %q", result.Err, fault.Reason(result.Err), reason)
	}
	f.holds(live...)
	return result
}

func (f *follower) holds(live ...string) {
	f.t.Helper()
	var got []string
	for _, r := range testkit.Must(f.Store.List(f.t.Context(), store.Query{})) {
		got = append(got, r.Evidence.Release())
	}
	if slices.Sort(got); !slices.Equal(got, live) {
		f.t.Fatalf("live are %q, want %q", got, live)
	}
}

// imports takes a bundle as `rvctl import` would.
func (f *follower) imports(reason string, b *manifest.Bundle) {
	f.t.Helper()
	im := &site.Import{Policy: f.policy(), Options: verify.Options{At: f.At}}
	testkit.Check(f.t, im.AddBundle(b, false))
	if _, err := im.Commit(f.t.Context(), f.Store); fault.Reason(err) != reason {
		f.t.Fatalf("the import gives %v, want %q", err, reason)
	}
}

func (f *follower) prune() {
	testkit.Must(f.Store.Recheck(f.t.Context(), f.policy(), store.RecheckOptions{Prune: true}))
}

func (f *follower) attention(reasons ...string) {
	f.t.Helper()
	status := testkit.Must(site.ReadStatus(f.t.Context(), f.Store, site.StatusOptions{Policy: f.policy(), Notice: site.DefaultNotice, At: f.At}))
	var got []string
	for _, a := range status.Attention {
		got = append(got, a.Reason)
	}
	if slices.Sort(got); !slices.Equal(slices.Compact(got), reasons) {
		f.t.Fatalf("the status has %v, want %q", status.Attention, reasons)
	}
}

func warns(t testing.TB, result site.Synced, text string) {
	t.Helper()
	if !strings.Contains(strings.Join(result.Warnings, "\n"), text) {
		t.Fatalf("the warnings are %q, want %q", result.Warnings, text)
	}
}
