package repository

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
)

var (
	theLog        = testbundle.NewLog("log.test")
	own, stranger = testbundle.NewKey(), testbundle.NewKey()
)

func init() { firstPatience = 300 * time.Millisecond }

// publisherAt is one job, which knows only its own key.
func publisherAt(name string, key testbundle.Key) *Publisher {
	return &Publisher{
		Repository: testkit.Must(oci.OpenRepository(name)), Warn: func(string) {},
		Sign: func(_ context.Context, b *manifest.Bundle) (*manifest.Bundle, error) { return key.Sign(b, theLog), nil },
		Vouch: func(b *manifest.Bundle) error {
			if slices.ContainsFunc(b.Signatures, func(s *manifest.Signature) bool {
				return pki.NewMessage(b.PayloadType, b.Payload).SignedBy(key.Public(), s.Bytes)
			}) {
				return nil
			}
			return fault.Refuse("untrusted-signer", "someone else")
		},
	}
}

func release(id, version string, key testbundle.Key) Entry {
	return testkit.Must(NewEntry(key.Sign(testbundle.Release(manifest.Release{ID: id, Version: version}, map[string]string{"a": "1"}), theLog)))
}

func revocation(e Entry, reason string, key testbundle.Key) Entry {
	return testkit.Must(NewEntry(key.Sign(testbundle.Revocation(e.Bundle, reason), theLog)))
}

func bundlesAt(t *testing.T, name, tagOrDigest string) []*manifest.Bundle {
	t.Helper()
	document, err := testkit.Must(oci.OpenRepository(name)).Pull(t.Context(), tagOrDigest)
	testkit.Check(t, err)
	return testkit.Must(manifest.ParseBundles(document.Data))
}

func served(t *testing.T, name string) *manifest.Index {
	t.Helper()
	return testkit.Must(manifest.ParseIndex(bundlesAt(t, name, IndexTag)[0].Payload))
}

// front stands before a real registry.
func front(t *testing.T, handle func(w http.ResponseWriter, r *http.Request, registry http.Handler)) (direct, through string) {
	host := testserver.Registry(t).Host
	registry := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: host})
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { handle(w, r, registry) }))
	t.Cleanup(proxy.Close)
	return "oci://" + host, "oci://" + proxy.Listener.Addr().String()
}

// Each job signs for longer than the others' first patience, in one of the runs, and so is overtaken.
func TestJobsAtOnceLoseNothing(t *testing.T) {
	t.Parallel()
	registry := "oci://" + testserver.Registry(t).Host
	for run, name := range []string{registry + "/quick", registry + "/slow", "oci-layout://" + t.TempDir()} {
		first := release("app", "0", own)
		entries := []Entry{first, release("app", "0", stranger), revocation(first, "one", own), revocation(first, "two", stranger)}
		for version := range 6 {
			e := release("app", fmt.Sprint(version+1), own)
			e.Supersedes = version%2 == 0
			entries = append(entries, e)
		}
		var jobs sync.WaitGroup
		var signed sync.Map
		for _, e := range entries {
			jobs.Go(func() {
				p := publisherAt(name, own)
				sign := p.Sign
				p.Sign = func(ctx context.Context, b *manifest.Bundle) (*manifest.Bundle, error) {
					if _, twice := signed.LoadOrStore(testkit.Must(manifest.ParseIndex(b.Payload)).Sequence, true); twice {
						t.Error("two indexes were signed with one number")
					}
					time.Sleep(time.Duration(run%2) * firstPatience * 3 / 2)
					return sign(ctx, b)
				}
				if _, err := p.Publish(t.Context(), e); err != nil {
					t.Error(err)
				}
			})
		}
		jobs.Wait()

		index := served(t, name)
		if len(index.Releases) != 7 || len(index.Revocations) != 1 {
			t.Fatalf("%s lists %+v", name, index)
		}
		for _, l := range index.Releases {
			if want := strings.ContainsAny(l.Release.Version, "135"); l.Supersedes != want {
				t.Errorf("%s supersedes: %t", l.Release, l.Supersedes)
			}
			if b := bundlesAt(t, name, l.Bundle)[0]; b.Digest() != l.Payload || l.Release.Version == "0" && len(b.Signatures) != 2 {
				t.Errorf("%s has %d signatures", l.Release, len(b.Signatures))
			}
		}
		if reasons := bundlesAt(t, name, index.Revocations[0].Bundle); len(reasons) != 2 {
			t.Errorf("%d of 2 revocations are left", len(reasons))
		}
		signed.Range(func(number, _ any) bool {
			if number.(int64) > index.Sequence {
				t.Errorf("index %d was signed, and %d is served", number, index.Sequence)
			}
			return true
		})
	}
}

// The registry fails for good from the job's nth write on, which is also what a killed job leaves.
func TestRunningAgainFinishes(t *testing.T) {
	t.Parallel()
	var left atomic.Int32
	direct, through := front(t, func(w http.ResponseWriter, r *http.Request, registry http.Handler) {
		if r.Method == http.MethodPut && left.Add(-1) < 0 {
			w.WriteHeader(http.StatusTeapot)
			return
		}
		registry.ServeHTTP(w, r)
	})
	for n := int32(0); ; n++ {
		name := fmt.Sprint("/r", n)
		first := release("app", "1", own)
		testkit.Must(publisherAt(direct+name, own).Publish(t.Context(), first))
		e := revocation(first, name, own)
		left.Store(n)
		_, failure := publisherAt(through+name, own).Publish(t.Context(), e)
		finished := testkit.Must(publisherAt(direct+name, own).Publish(t.Context(), e))
		if index := served(t, direct+name); len(index.Releases) != 1 || len(index.Revocations) != 1 || index.Sequence != finished.Index.Sequence {
			t.Fatalf("after %v the index is %+v", failure, index)
		}
		if again := testkit.Must(publisherAt(direct+name, own).Publish(t.Context(), e)); again.Index.Sequence != finished.Index.Sequence {
			t.Errorf("a repeat published index %d", again.Index.Sequence)
		}
		if failure == nil {
			if n < 6 {
				t.Errorf("only %d writes were tried", n)
			}
			return
		}
	}
}

func TestARevocationIsPushedEvenIfNoIndexFollows(t *testing.T) {
	t.Parallel()
	name, first := "oci-layout://"+t.TempDir(), release("app", "1", own)
	testkit.Must(publisherAt(name, own).Publish(t.Context(), first))
	p, down := publisherAt(name, own), errors.New("the log is down")
	var unsigned []byte
	p.Sign = func(_ context.Context, b *manifest.Bundle) (*manifest.Bundle, error) {
		unsigned = b.Payload
		return nil, down
	}
	if _, err := p.Publish(t.Context(), revocation(first, "CVE", own)); !errors.Is(err, down) {
		t.Fatal(err)
	}
	found := testkit.Must(Scan(t.Context(), p.Repository, testkit.Must(p.Repository.Tags(t.Context())), Anything))
	if !slices.ContainsFunc(found, func(tagged Tagged) bool { return string(tagged.Bundles[0].Payload) == string(unsigned) }) {
		t.Error("an index that may have been logged cannot be explained")
	}
	if next := testkit.Must(publisherAt(name, own).Publish(t.Context(), release("app", "2", own))); len(next.Index.Revocations) != 1 {
		t.Error("the next job does not list the revocation")
	}
}

func TestOtherContentIsNeverReplaced(t *testing.T) {
	t.Parallel()
	p := publisherAt("oci-layout://"+t.TempDir(), own)
	testkit.Must(p.Publish(t.Context(), release("app", "1.0", own)))
	testkit.Must(p.Repository.Push(t.Context(), "app_2", oci.Document{ArtifactType: "a/b", MediaType: "a/b", Data: []byte("theirs")}))
	rebuilt := testkit.Must(NewEntry(own.Sign(testbundle.Release(manifest.Release{ID: "app", Version: "1.0"}, map[string]string{"a": "2"}), theLog)))
	for _, e := range []Entry{rebuilt, release("app", "v1", own), release("app", "2", own)} {
		_, err := p.Publish(t.Context(), e)
		if checked := p.Check(t.Context(), e); fault.Reason(err) != "conflict" || fault.Reason(checked) != "conflict" {
			t.Errorf("%s: got %v and %v", e.Release, checked, err)
		}
	}
	testkit.Must(p.Repository.Push(t.Context(), IndexTag, Document(manifest.ReleaseType, testbundle.File(rebuilt.Bundle))))
	if _, err := p.Renew(t.Context(), time.Time{}); fault.Reason(err) != "conflict" {
		t.Errorf("got %v", err)
	}
}

func TestWhatAJobBuildsOn(t *testing.T) {
	t.Parallel()
	name, first := "oci-layout://"+t.TempDir(), release("app", "1", own)
	p := publisherAt(name, own)
	testkit.Must(p.Publish(t.Context(), first))
	honest := testkit.Must(p.Publish(t.Context(), revocation(first, "CVE", own))).Index
	forged := *honest
	forged.Sequence, forged.Revocations, forged.Releases = 1<<40, nil, nil
	payload := &manifest.Bundle{PayloadType: manifest.IndexType, Payload: testkit.Must(forged.Marshal())}
	renews := func(strict bool, b *manifest.Bundle, warning string) *manifest.Index {
		t.Helper()
		testkit.Must(p.Repository.Push(t.Context(), IndexTag, Document(manifest.IndexType, testbundle.File(b))))
		job := publisherAt(name, own)
		job.Strict = strict
		testkit.Must(job.Renew(t.Context(), time.Time{}))
		if !strings.Contains(strings.Join(job.warned, "\n"), warning) {
			t.Errorf("the warnings are %q, want %q", job.warned, warning)
		}
		return served(t, name)
	}
	edited := own.Sign(&manifest.Bundle{PayloadType: manifest.IndexType, Payload: testkit.Must(honest.Marshal())}, theLog)
	edited.Payload = payload.Payload
	testkit.Must(p.Repository.Push(t.Context(), "index-9007199254740991-00000000", oci.Document{ArtifactType: claimArtifact, MediaType: "a/b"}))
	for _, index := range []*manifest.Index{renews(false, edited, "was edited"), renews(true, stranger.Sign(payload, theLog), "passing over")} {
		if index.Sequence > 4 || len(index.Releases) != 1 || len(index.Revocations) != 1 {
			t.Errorf("the job signed %+v", index)
		}
	}
	if index := renews(false, stranger.Sign(payload, theLog), "was not verified"); index.Sequence != 1<<40+1 || len(index.Releases)+len(index.Revocations) != 2 {
		t.Errorf("the job signed %+v", index)
	}

	newcomer := publisherAt(name, testbundle.NewKey())
	newcomer.Strict = true
	if _, err := newcomer.Renew(t.Context(), time.Time{}); fault.Reason(err) != "untrusted-signer" {
		t.Errorf("got %v", err)
	}
}

func TestTheFirstIndexListsOnlyThePublishersTags(t *testing.T) {
	t.Parallel()
	p, first := publisherAt("oci-layout://"+t.TempDir(), own), release("app", "1", own)
	for tag, e := range map[string]Entry{"1": first, "latest": first, "2": release("app", "2", stranger), "x": revocation(first, "forged", stranger)} {
		testkit.Must(p.Repository.Push(t.Context(), tag, Document(e.Bundle.PayloadType, testbundle.File(e.Bundle))))
	}
	index := testkit.Must(p.Publish(t.Context(), release("lib", "1", own))).Index
	if len(index.Releases) != 2 || len(index.Revocations) != 0 || len(p.warned) != 2 {
		t.Errorf("the index is %+v, with the warnings %q", index, p.warned)
	}
	if b := testkit.Must(Find(t.Context(), p.Repository, "app", "v1.0")); b.Digest() != first.Bundle.Digest() {
		t.Errorf("found %s", b.Payload)
	}
	if _, err := Find(t.Context(), p.Repository, "app", "3"); fault.Reason(err) != "not-found" {
		t.Errorf("got %v", err)
	}
}

func TestEachReleaseHasItsOwnTag(t *testing.T) {
	valid, seen := regexp.MustCompile(`^[a-zA-Z0-9_][a-zA-Z0-9._-]{0,127}$`), map[string]manifest.Release{} // from the distribution specification
	texts := []string{"a", "a_1", "1", "1_2", "2", "a-1", "a+1", "a 1", "_", ".", "index", "../x", "é", strings.Repeat("a", 63), strings.Repeat("a", 64), strings.Repeat("b", 1024)}
	for _, id := range texts {
		for _, version := range texts {
			r := manifest.Release{ID: id, Version: version}
			tag := versionTag(r)
			if other, twice := seen[tag]; twice || !valid.MatchString(tag) || IsIndexTag(tag) {
				t.Errorf("%q has the tag %q, like %q", r, tag, other)
			}
			seen[tag] = r
		}
	}
}

func TestRebuilding(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	name, p := "oci-layout://"+dir, publisherAt("oci-layout://"+dir, own)
	typo, deleted, taken := release("app", "11", own), release("lib", "1", own), release("tool", "1", own)
	typo.Supersedes = true
	for _, e := range []Entry{typo, revocation(typo, "typo", own), taken} {
		testkit.Must(p.Publish(t.Context(), e))
	}
	gone := testkit.Must(p.Publish(t.Context(), deleted))
	testkit.Check(t, os.Remove(filepath.Join(dir, "blobs", strings.Replace(gone.Digest, ":", "/", 1))))
	testkit.Must(p.Repository.Push(t.Context(), taken.Tag(), Document(manifest.RevocationType, testbundle.File(revocation(taken, "in its place", own).Bundle))))
	if index := testkit.Must(p.Renew(t.Context(), time.Time{})).Index; len(index.Releases) != 3 || len(index.Revocations) != 2 || !strings.Contains(p.warned[0], "lists lib 1, which is gone") {
		t.Errorf("the index is %+v, with the warnings %q", index, p.warned)
	}
	p.Rebuild = true
	if index := testkit.Must(p.Renew(t.Context(), time.Time{})).Index; len(index.Releases) != 2 || index.Releases[0].Supersedes || len(index.Revocations) != 2 {
		t.Errorf("the index is %+v", index)
	}

	// The only key was stolen.
	successor := publisherAt(name, stranger)
	successor.Strict = true
	if _, err := successor.Publish(t.Context(), revocation(deleted, "theft", stranger)); fault.Reason(err) != "untrusted-signer" || len(bundlesAt(t, name, RevocationTag(deleted.Bundle.Digest()))) != 1 {
		t.Errorf("got %v", err)
	}
	successor.Rebuild = true
	testkit.Must(successor.Renew(t.Context(), time.Time{}))
	if index := served(t, name); index.Repository != gone.Index.Repository || index.Sequence <= gone.Index.Sequence || len(index.Releases) != 0 || len(index.Revocations) != 1 {
		t.Errorf("the index is %+v", index)
	}
}
