package site_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// A scene has a real registry, whose files a test may edit, and a site that has synced "app 1" and "lib 1" from it.
type scene struct {
	*testing.T
	*shelf
	site     *follower
	registry *testserver.OCIRegistry
	first    *manifest.Bundle // the index
	newStore func(testing.TB) string
}

func (s *scene) folder() string {
	return filepath.Join(s.registry.Dir, "docker/registry/v2/repositories", filepath.Base(s.String()), "_manifests")
}

func (s *scene) untag(tag string) {
	testkit.Check(s, os.RemoveAll(filepath.Join(s.folder(), "tags", tag)))
}

func (s *scene) withhold(digest string) {
	testkit.Check(s, os.RemoveAll(filepath.Join(s.folder(), "revisions", strings.Replace(digest, ":", "/", 1))))
}

// alter changes one letter of the bundle behind a manifest.
func (s *scene) alter(digest string) {
	sum := testbundle.Digest(string(testkit.Must(s.Pull(s.Context(), digest)).Data))
	path := filepath.Join(s.registry.Dir, "docker/registry/v2/blobs/sha256", sum[:2], sum, "data")
	testkit.Check(s, os.WriteFile(path, []byte(strings.Replace(string(testkit.Must(os.ReadFile(path))), "payloadType", "payloadTypo", 1)), 0o600))
}

func (s *scene) lastRelease() string { return s.index.Releases[len(s.index.Releases)-1].Bundle }

func (s *scene) newSite() *follower {
	f := newFollower(s, s.shelf, s.newStore(s))
	f.rules = slices.Clone(s.site.rules)
	return f
}

// through has the site reach the registry through a handler.
func (s *scene) through(handle func(w http.ResponseWriter, r *http.Request, registry http.Handler)) {
	registry := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: s.registry.Host})
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { handle(w, r, registry) }))
	s.Cleanup(proxy.Close)
	s.site.from = &shelf{Repository: testkit.Must(oci.OpenRepository(strings.Replace(s.String(), s.registry.Host, proxy.Listener.Addr().String(), 1)))}
}

var scenes = map[string]func(s *scene){
	"a release is withheld": func(s *scene) {
		s.revoke("lib 1", build)
		s.release("tool 1", build)
		s.list(releaseOf("app 2", build), true)
		s.publish(build)
		s.withhold(s.lastRelease())
		s.site.syncs("withheld", "app 1")
		s.site.attention("no-value", "source")
		s.put(repository.IndexTag, s.first)
		s.site.syncs("index-rollback", "app 1")

		s.list(releaseOf("app 2", build), true)
		s.publish(build)
		s.site.syncs("", "app 2", "tool 1")
		s.site.attention("no-value")
	},
	"a release is altered": func(s *scene) {
		s.revoke("lib 1", build)
		s.release("app 2", build)
		s.publish(build)
		s.alter(s.lastRelease())
		s.site.syncs("withheld", "app 1")
	},
	"a release is listed as another": func(s *scene) {
		s.release("app 2", build)
		s.index.Releases[2].Release.Version = "3"
		s.publish(build)
		s.site.syncs("withheld", "app 1", "lib 1")
		s.index.Releases[2] = manifest.ListedRelease{Release: manifest.Release{ID: "app", Version: "2"}, Payload: releaseOf("app 2").Digest(), Bundle: s.put("x", releaseOf("app 2.0", build))}
		s.publish(build)
		s.site.syncs("withheld", "app 1", "lib 1")
	},
	"a revocation is withheld": func(s *scene) {
		s.revoke("lib 1", build)
		s.revoke("app 1", build)
		s.publish(build)
		s.withhold(s.index.Revocations[0].Bundle)
		s.site.syncs("withheld")
		s.site.imports("revoked", releaseOf("lib 1", build))
		if revocations := testkit.Must(s.site.Store.Revocations(s.Context())); len(revocations) != 1 || revocations[0].Revokes != releaseOf("app 1").Digest() {
			s.Errorf("the store has the revocations %v", revocations)
		}
		v := testkit.Must(s.site.Policy.Verify(releaseOf("lib 1", build), verify.Options{}))
		if err := s.site.Store.CheckRevoked(s.Context(), v); verify.Reason(err) != "revoked" {
			s.Errorf("got %v", err)
		}
	},
	"a bundle cannot be reached": func(s *scene) {
		s.revoke("lib 1", build)
		s.release("app 2", build)
		s.publish(build)
		s.through(func(w http.ResponseWriter, r *http.Request, registry http.Handler) {
			if strings.HasSuffix(r.URL.Path, s.lastRelease()) {
				w.WriteHeader(http.StatusBadGateway)
			} else {
				registry.ServeHTTP(w, r)
			}
		})
		if err := s.site.From(s.Context(), s.site.from.Repository).Err; !verify.Retryable(err) {
			s.Errorf("got %v", err)
		}
		s.site.holds("app 1")
	},
	"an earlier index": func(s *scene) {
		s.list(releaseOf("app 2", build), true)
		s.publish(backup)
		s.site.syncs("", "app 2", "lib 1")
		s.put(repository.IndexTag, s.first)
		s.put(repository.RevocationTag(releaseOf("lib 1").Digest()), revocationOf("lib 1", build))
		s.site.syncs("index-rollback", "app 2")
		s.site.AcceptNew = true
		s.site.syncs("index-rollback", "app 2")
	},
	"an earlier index on a mirror": func(s *scene) {
		mirror := newShelf(s, "oci://"+s.registry.Host)
		mirror.put(repository.IndexTag, s.first)
		s.publish(build)
		s.site.syncs("", "app 1", "lib 1")
		s.site.from = mirror
		s.site.syncs("index-rollback", "app 1", "lib 1")
	},
	"another index with the same number": func(s *scene) {
		s.index.Sequence--
		s.release("app 2", build)
		s.publish(backup)
		s.site.syncs("index-fork", "app 1", "lib 1")
	},
	"no index after it had one": func(s *scene) {
		s.release("app 2", build)
		s.revoke("lib 1", build)
		s.untag(repository.IndexTag)
		s.site.syncs("index-missing", "app 1")
		s.site.syncs("index-missing", "app 1")
		s.site.AcceptNew = true
		warns(s, s.site.syncs("", "app 1", "app 2"), "no index")
		s.site.AcceptNew = false
		s.site.syncs("", "app 1", "app 2")
	},
	"another repository in its place": func(s *scene) {
		s.index = newShelf(s, "oci://"+s.registry.Host).index
		s.index.Sequence = 50
		s.release("app 2", build)
		s.revoke("lib 1", build)
		s.publish(build)
		s.site.syncs("other-repository", "app 1")
		s.site.syncs("other-repository", "app 1")
		s.site.AcceptNew = true
		s.site.syncs("", "app 1", "app 2")
		s.site.AcceptNew = false
		s.put(repository.IndexTag, s.first)
		s.site.syncs("other-repository", "app 1", "app 2")
	},
	"another publisher's index": func(s *scene) {
		s.revoke("lib 1", other)
		s.list(releaseOf("app 2", build), true)
		s.publish(other)
		s.site.syncs("other-repository", "app 1", "lib 1")

		listing := s.newSite()
		listing.rules[0].Repositories = []string{s.String()}
		listing.syncs("other-repository")

		// Taken for what it is, it speaks for that publisher alone.
		s.site.AcceptNew = true
		s.site.syncs("other-publisher", "app 1", "lib 1")
		s.site.imports("", releaseOf("lib 1", build))
	},
	"a stranger's or an edited index": func(s *scene) {
		s.release("app 2", build)
		s.revoke("lib 1", build)
		s.publish(testbundle.NewKey())
		s.site.syncs("untrusted-signer", "app 1")
		s.publish(build)
		digest, _, err := s.Describe(s.Context(), repository.IndexTag)
		testkit.Check(s, err)
		s.alter(digest)
		s.site.syncs("bad-index", "app 1")
		s.put(repository.IndexTag, releaseOf("app 2", build))
		s.site.syncs("bad-index", "app 1")
		s.put(repository.IndexTag, build.Sign(&manifest.Bundle{PayloadType: manifest.IndexType, Payload: testkit.Must(s.index.Marshal())}))
		s.site.syncs("no-log-entry", "app 1")
	},
	"the same index for ever": func(s *scene) {
		s.site.At = s.index.Expires.Add(-day)
		s.site.syncs("", "app 1", "lib 1")
		s.site.attention("index-expiring")
		s.site.At = s.index.Expires
		s.site.syncs("index-expired", "app 1", "lib 1")
		s.site.attention("index-expired", "source")
		late := s.newSite()
		late.At = s.index.Expires
		late.syncs("index-expired")
	},
	"the same index for ever, with requireFresh": func(s *scene) {
		s.site.rules[0].RequireFresh = true
		s.site.imports("", releaseOf("theirs 1", other))
		s.site.syncs("", "app 1", "lib 1", "theirs 1")
		s.site.attention()
		for _, v := range testkit.Must(site.Load(s.Context(), s.site.Store)) {
			if v.LiveAt(s.index.Expires) != (v.Name == "theirs") {
				s.Errorf("a reader who loaded %s takes it until %v", v.Name, v.Expires)
			}
		}
		s.site.At = s.index.Expires
		s.site.holds("theirs 1") // though nothing has run
		s.site.attention("index-expired", "no-value", "not-fresh")
		s.site.imports("", releaseOf("app 1", build))

		// Flags in place of the policy cannot lift it.
		rules := s.site.rules
		s.site.rules = []verify.PublisherRule{ruleFor("", build)}
		s.site.imports("", releaseOf("app 1", build))
		s.site.rules = rules
		s.site.holds("theirs 1")

		// A new index that does not come whole makes nothing fresh.
		s.index.Expires = s.index.Expires.Add(30 * day)
		s.release("app 2", build)
		s.publish(build)
		s.withhold(s.lastRelease())
		s.site.syncs("withheld", "theirs 1")
		s.release("app 2", build)
		s.publish(build)
		s.site.syncs("", "app 1", "app 2", "lib 1", "theirs 1")

		s.site.At, s.site.rules[0].RequireFresh = s.index.Expires, false
		s.site.syncs("index-expired", "app 1", "app 2", "lib 1", "theirs 1")
	},
	"one of two repositories is frozen": func(s *scene) {
		second := newShelf(s, "oci://"+s.registry.Host)
		second.index.Expires = s.index.Expires.Add(30 * day)
		second.release("tool 1", build)
		second.publish(build)
		s.site.rules[0].RequireFresh, s.site.from = true, second
		s.site.syncs("", "app 1", "lib 1", "tool 1")
		s.site.At = s.index.Expires
		s.site.syncs("")
		testkit.Check(s, s.site.Store.ForgetSource(s.Context(), s.String()))
		s.site.holds("app 1", "lib 1", "tool 1")
		testkit.Check(s, s.site.Store.ForgetSource(s.Context(), second.String()))
		s.site.holds()
	},
	"a stolen key drops a revocation and a supersession": func(s *scene) {
		s.revoke("lib 1", build)
		s.list(releaseOf("app 2", build), true)
		s.publish(build)
		s.site.syncs("", "app 2")
		s.index.Revocations, s.index.Releases[2].Supersedes = nil, false
		s.untag(repository.RevocationTag(releaseOf("lib 1").Digest()))
		s.publish(stolen)
		for range 2 {
			warns(s, s.site.syncs("", "app 2"), "dropped the revocation of "+releaseOf("lib 1").Digest())
		}
		s.site.rules[1].Names = []string{"x"} // so that every bundle is looked at again
		s.site.syncs("", "app 2")
	},
	"a stolen key jumps ahead": func(s *scene) {
		s.site.rules[0].RequireFresh = true
		second := s.publish(build)
		s.site.syncs("", "app 1", "lib 1")
		honest := s.index
		s.index.Sequence, s.index.Expires = 1<<53-2, s.index.Expires.AddDate(50, 0, 0)
		s.list(releaseOf("app 999", stolen), true)
		s.index.Revocations = []manifest.ListedRevocation{{Revokes: releaseOf("lib 1").Digest(), Bundle: s.put("x", revocationOf("lib 1", testbundle.NewKey()))}}
		s.publish(stolen)
		s.site.syncs("", "app 999")
		s.put(repository.IndexTag, second)
		s.site.syncs("index-rollback", "app 999")

		s.site.rules[0].Keys = ruleFor("", build, backup).Keys
		s.site.prune()
		s.site.imports("", releaseOf("tool 1", build))
		s.site.holds() // the thief's expiry keeps nothing fresh
		s.put(repository.IndexTag, s.first)
		s.site.syncs("index-rollback") // the honest key's number is not forgotten
		s.index = honest
		s.publish(backup)
		s.site.syncs("", "app 1", "lib 1", "tool 1")
	},
	"the publisher repeats what a stolen key superseded": func(s *scene) {
		s.list(releaseOf("app 999", stolen), true)
		s.publish(build)
		s.site.syncs("", "app 999", "lib 1")
		s.site.rules[0].Keys = ruleFor("", build).Keys
		s.site.prune()
		s.site.syncs("untrusted-signer", "app 1", "lib 1")
		s.revoke("app 999", build)
		s.publish(build)
		s.site.syncs("", "app 1", "lib 1")
	},
	"no index at all": func(s *scene) {
		s.shelf = newShelf(s, "oci://"+s.registry.Host)
		s.site.from = s.shelf
		if err := s.site.From(s.Context(), s.Repository).Err; err == nil || !strings.Contains(err.Error(), "holds nothing") {
			s.Errorf("got %v", err)
		}
		s.site.attention()
		s.put("latest", releaseOf("app 2", build))
		s.put("3", releaseOf("app 3", build))
		s.put("gone", revocationOf("app 3", build))
		testkit.Must(s.Push(s.Context(), "readme", oci.Document{ArtifactType: "text/plain", MediaType: "text/plain", Data: []byte("hello")}))
		for range 2 {
			warns(s, s.site.syncs("", "app 1", "app 2", "lib 1"), "nothing shows that its tags are all there is")
		}
		s.put("latest", revocationOf("lib 1", build))
		s.put("4", releaseOf("app 4", testbundle.NewKey()))
		s.site.syncs("untrusted-signer", "app 1", "app 2")

		demanding := s.newSite()
		demanding.rules[0].Repositories, demanding.rules[0].RequireFresh = []string{s.String()}, true
		demanding.syncs("index-missing")
	},
	"a revocation that no index lists yet": func(s *scene) {
		s.put("latest", releaseOf("app 1", build))
		s.site.syncs("", "app 1", "lib 1")
		s.put("latest", revocationOf("app 1", build))
		s.site.syncs("", "lib 1")
		s.revoke("lib 1", build)
		s.site.syncs("")
	},
	"a superseding release waits for its second signer": func(s *scene) {
		s.site.rules[0].Threshold = new(2)
		s.release("app 1", build, backup)
		s.release("lib 1", build, backup)
		s.release("lib 2", build, backup)
		s.list(releaseOf("app 2", build), true)
		s.publish(build)
		for range 2 {
			s.site.syncs("threshold", "app 1", "lib 1", "lib 2")
		}
		s.list(releaseOf("app 2", build, backup), true)
		s.publish(backup)
		s.site.syncs("", "app 2", "lib 1", "lib 2")
		s.site.imports("rollback", releaseOf("app 1", build, backup))
	},
	"revoking a superseding release brings nothing back": func(s *scene) {
		s.list(releaseOf("app 2", build), true)
		s.revoke("app 2", build)
		s.publish(build)
		s.site.syncs("", "lib 1")
		s.newSite().syncs("", "lib 1")
	},
	"an index's signer leaves, and a sync fails in between": func(s *scene) {
		s.list(releaseOf("app 2", build), true)
		s.publish(backup)
		s.site.syncs("", "app 2", "lib 1")
		s.site.rules[0].Keys = ruleFor("", build).Keys
		s.site.syncs("untrusted-signer", "app 2", "lib 1")
		s.put(repository.IndexTag, s.first)
		s.site.syncs("", "app 2", "lib 1") // a replay brings nothing back
		s.publish(build)
		s.site.syncs("", "app 2", "lib 1")
		s.site.imports("rollback", releaseOf("app 1", build))
	},
	"a stolen key supersedes, and a sync fails in between": func(s *scene) {
		s.release("app 2", build)
		honest := s.index
		s.list(releaseOf("app 2", build), true)
		s.publish(stolen)
		s.site.syncs("", "app 2", "lib 1")
		s.site.rules[0].Keys = ruleFor("", build).Keys
		s.site.syncs("untrusted-signer", "app 2", "lib 1")
		s.put(repository.IndexTag, s.first)
		s.site.syncs("", "app 2", "lib 1")
		s.index = honest
		s.publish(build)
		s.site.syncs("", "app 1", "app 2", "lib 1")
	},
	"a mistyped version supersedes": func(s *scene) {
		s.list(releaseOf("app 11", build), true)
		s.revoke("app 11", build)
		s.publish(build)
		s.site.syncs("", "lib 1")
		s.index.Releases[2].Supersedes = false
		s.publish(build)
		warns(s, s.site.syncs("", "lib 1"), "sync once with --allow-rollback")
		s.site.AllowRollback = true
		s.site.syncs("", "app 1", "lib 1")
	},
	"a dropped key's release is still live": func(s *scene) {
		s.release("app 2", backup)
		s.release("lib 2", backup)
		s.publish(backup)
		s.site.rules[0].Keys = ruleFor("", backup).Keys
		if err := s.site.syncs("untrusted-signer", "app 1", "app 2", "lib 1", "lib 2").Err; !strings.Contains(err.Error(), "recheck --prune") {
			s.Errorf("got %v", err)
		}
		s.site.prune()
		s.site.syncs("", "app 2", "lib 2")
	},
	"publishers that share a key share requireFresh": func(s *scene) {
		s.site.rules = []verify.PublisherRule{ruleFor("vendor", build), ruleFor("other", other, build)}
		s.site.rules[0].RequireFresh = true
		s.site.syncs("", "app 1", "lib 1")
		s.site.At = s.index.Expires
		s.site.holds()
	},
	"a change of key": func(s *scene) {
		s.revoke("lib 1", build)
		s.release("lib 1", build, backup)
		s.release("app 2", backup)
		s.publish(backup)
		fresh := s.newSite()
		fresh.rules[0].Keys = ruleFor("", backup).Keys
		warns(s, fresh.syncs("", "app 2"), "left out app 1")
		fresh.imports("revoked", releaseOf("lib 1", backup)) // though its revocation no longer verifies

		// Nothing links two keys that were only ever given as flags.
		s.site.rules = []verify.PublisherRule{ruleFor("", stolen)}
		s.site.syncs("untrusted-signer", "app 1", "lib 1")
	},
	"expired releases": func(s *scene) {
		ending := manifest.Release{ID: "app", Version: "2", Expires: s.index.Issued.Add(2 * day)}
		s.list(signedBy(testbundle.Release(ending, map[string]string{"app": "2"}), build), true)
		s.publish(build)
		s.site.syncs("", "app 2", "lib 1")
		s.site.attention("expiring")
		late := s.newSite()
		s.site.At, late.At = ending.Expires, ending.Expires
		s.site.syncs("", "lib 1")
		s.site.attention("expired", "no-value")
		late.syncs("", "lib 1")
	},
	"only some": func(s *scene) {
		for _, name := range []string{"app 1.5", "app 2", "app-x 1", "tool 1"} {
			s.release(name, build)
		}
		s.revoke("lib 1", build)
		s.publish(build)
		s.site.Only = testkit.Must(site.ParseFilter([]string{"app@>1,<2", "app-*", "tol"}))
		warns(s, s.site.syncs("", "app 1", "app 1.5", "app-x 1"), "no release that fits --only tol")
		s.site.Only = nil
		s.site.syncs("", "app 1", "app 1.5", "app 2", "app-x 1", "tool 1")
	},
	"what the admin deleted": func(s *scene) {
		testkit.Must(s.site.Store.DeleteRelease(s.Context(), "lib"))
		s.site.prune()
		s.site.syncs("", "app 1")
		s.release("lib 2", build)
		s.publish(build)
		s.site.syncs("", "app 1", "lib 2")
	},
	"what a recheck withdrew": func(s *scene) {
		rules := s.site.rules
		s.site.rules = rules[1:]
		s.site.prune()
		s.site.holds()
		s.site.rules = rules
		s.site.syncs("", "app 1", "lib 1")
	},
	"a conflict holds back no revocation": func(s *scene) {
		s.site.imports("", signedBy(testbundle.Release(manifest.Release{ID: "app", Version: "2"}, map[string]string{"app": "rebuilt"}), build))
		s.release("app 2", build)
		s.release("tool 1", build)
		s.revoke("lib 1", build)
		s.publish(build)
		for range 2 {
			s.site.syncs("conflict", "app 1", "app 2", "tool 1")
		}
		testkit.Must(s.site.Store.DeleteRelease(s.Context(), "app"))
		s.site.syncs("", "app 2", "tool 1")
	},
	"a dry run": func(s *scene) {
		before := testkit.Must(s.site.Store.Revision(s.Context()))
		s.revoke("lib 1", build)
		s.list(releaseOf("app 2", build), true)
		s.publish(build)
		s.site.DryRun = true
		if events := s.site.syncs("", "app 1", "lib 1").Events; len(events) != 4 {
			s.Errorf("it would do %v", events)
		}
		s.withhold(s.lastRelease())
		s.site.syncs("withheld", "app 1", "lib 1")
		s.site.attention()
		if after := testkit.Must(s.site.Store.Revision(s.Context())); after != before {
			s.Errorf("the revision went from %d to %d", before, after)
		}
	},
	"nothing new": func(s *scene) {
		var blobs atomic.Int32
		s.through(func(w http.ResponseWriter, r *http.Request, registry http.Handler) {
			if strings.Contains(r.URL.Path, "/blobs/") {
				blobs.Add(1)
			}
			registry.ServeHTTP(w, r)
		})
		s.list(releaseOf("app 2", build), true)
		s.revoke("lib 1", build)
		s.publish(build)
		s.site.syncs("", "app 2")
		state := func() [3]int64 {
			return [3]int64{int64(blobs.Load()), int64(len(testkit.Must(s.site.Store.History(s.Context(), "")))), testkit.Must(s.site.Store.Revision(s.Context()))}
		}
		before := state()
		if s.site.syncs("", "app 2"); state() != before {
			s.Errorf("blobs, history and revision went from %v to %v", before, state())
		}
		s.publish(build)
		if s.site.syncs("", "app 2"); state() != [3]int64{before[0] + 1, before[1], before[2] + 1} {
			s.Errorf("with a renewed index they went from %v to %v", before, state())
		}
	},
	"a copy of the store": func(s *scene) {
		s.publish(build)
		s.site.syncs("", "app 1", "lib 1")
		copied := s.newSite()
		testkit.Must(s.site.Store.CopyTo(s.Context(), copied.Store))
		s.put(repository.IndexTag, s.first)
		copied.syncs("index-rollback", "app 1", "lib 1")
	},
}

func runScenes(t *testing.T, newStore func(testing.TB) string) {
	registry := testserver.Registry(t)
	for name, play := range scenes {
		t.Run(name, func(t *testing.T) {
			s := &scene{T: t, shelf: newShelf(t, "oci://"+registry.Host), registry: registry, newStore: newStore}
			s.release("app 1", build)
			s.release("lib 1", build)
			s.first = s.publish(build)
			s.site = newFollower(t, s.shelf, newStore(t))
			s.site.syncs("", "app 1", "lib 1")
			play(s)
			s.site.rules = []verify.PublisherRule{ruleFor("vendor", build, backup, stolen), ruleFor("other", other)}
			if findings := testkit.Must(s.site.Store.Recheck(t.Context(), s.site.policy(), store.RecheckOptions{})).Findings; len(findings) > 0 {
				t.Errorf("a recheck finds %+v", findings)
			}
		})
	}
}

func TestSync(t *testing.T) {
	t.Parallel()
	runScenes(t, newFile)
}

func TestSyncIntoPostgres(t *testing.T) {
	t.Parallel()
	runScenes(t, testserver.Postgres(t).NewDatabase)
}

// The index is renewed before each sync. Further syncs in between would find nothing new, and write nothing.
func TestAYearOfSyncs(t *testing.T) {
	t.Parallel()
	s, location := newShelf(t, "oci-layout://"+t.TempDir()), newFile(t)
	f := newFollower(t, s, location)
	s.release("app 1", build)
	size := func() int64 { return testkit.Must(os.Stat(location)).Size() }
	var first int64
	for end := f.At.AddDate(1, 1, 0); f.At.Before(end); f.At = f.At.Add(3 * day) {
		s.index.Issued, s.index.Expires = f.At, f.At.Add(30*day)
		s.publish(build)
		if f.syncs("", "app 1"); first == 0 {
			first = size()
		}
		f.attention()
	}
	const page = 4096
	if rows := len(testkit.Must(f.Store.History(t.Context(), ""))); rows != 5 || size() > first+2*page {
		t.Errorf("the history has %d rows, and the file went from %d to %d bytes", rows, first, size())
	}
}

func TestASilentRepositoryHoldsBackNoOther(t *testing.T) {
	t.Parallel()
	silent := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
	defer silent.Close()
	s := newShelf(t, "oci-layout://"+t.TempDir())
	s.release("app 1", build)
	s.publish(build)
	f := newFollower(t, s, newFile(t))
	f.rules[0].Repositories, f.rules[1].Repositories = []string{s.String()}, []string{silent.URL}
	f.Policy = f.policy()

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	rounds := 0
	site.Watch(ctx, time.Millisecond, func() (*site.Sync, error) { return &f.Sync, nil }, func(result site.Synced) {
		testkit.Check(t, result.Err)
		if rounds++; rounds == 1 {
			s.revoke("app 1", build)
			s.publish(build)
		} else if len(result.Events) > 0 {
			stop()
		}
	})
	f.holds()
}

func TestFilters(t *testing.T) {
	for _, text := range []string{"", "@1", "app@", "app>=1", "app@>=", "app@^1.2", "app@~1", "app@1.x", "app@1.*", "app@1,2", "app@1 - 2", "app@>1 || <3", "app@=>1"} {
		if _, err := site.ParseFilter([]string{text}); err == nil || !strings.Contains(err.Error(), "write ID, ID@VERSION or") {
			t.Errorf("%q gives %v", text, err)
		}
	}
	s := newShelf(t, "oci-layout://"+t.TempDir())
	for _, name := range []string{"a 1.2", "a 1.10", "a 2-rc1", "a v2", "a.b 1", "x@y 1"} {
		s.release(name, build)
	}
	s.publish(build)
	for text, want := range map[string]string{
		"a@2.0": "a v2", "a@ >= 1.10 < 2-0": "a 1.10", "a@<2,!=1.2": "a 1.10,a 2-rc1", "a@<=1.2": "a 1.2", "a.*": "a.b 1", "x@y@=1": "x@y 1", "*@1": "a.b 1,x@y 1",
	} {
		f := newFollower(t, s, newFile(t))
		f.Only = testkit.Must(site.ParseFilter([]string{text}))
		f.syncs("", strings.Split(want, ",")...)
	}
}
