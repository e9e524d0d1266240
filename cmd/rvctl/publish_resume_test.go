package main_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/testing/testserver"
)

func throttleForAnHour(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	w.Header().Set("Retry-After", "3600")
	w.WriteHeader(http.StatusTooManyRequests)
}

func testLogFailures(t *testing.T, log realLog) {
	type failure struct {
		mishap            mishap
		status, committed int // of the first run
	}
	together(t, map[string]failure{
		"one dropped reply": {onUploads(1, afterCommit(hangUp)), 0, 1},
		"one 429":           {onUploads(1, answer(http.StatusTooManyRequests)), 0, 1},
		"one 500":           {onUploads(1, afterCommit(answer(http.StatusInternalServerError))), 0, 1},
		"commit then drop":  {onUploads(-1, afterCommit(hangUp)), 3, 1},
		"commit then 504":   {onUploads(-1, afterCommit(answer(http.StatusGatewayTimeout))), 3, 1},
		"commit then junk":  {onUploads(-1, afterCommit(answer(http.StatusOK))), 3, 1},
		"bare 409":          {onUploads(-1, afterCommit(answer(http.StatusConflict))), 3, 1},
		"429":               {onUploads(-1, throttleForAnHour), 3, 0},
		"503":               {onUploads(-1, answer(http.StatusServiceUnavailable)), 3, 0},
		"down":              {hangUp, 3, 0},
	}, func(t *testing.T, f failure) {
		r, fresh, key, proxy := newRunner(t), newRunner(t), newKeyPair(t), newFaultyProxy(t, log.url, f.mishap)
		command := releaseApp(log.at(proxy.url).flags(key)...)
		if f.status == 0 {
			r.ok(command...)
		} else {
			r.fails(f.status, proxy.url, command...)
			r.lacks(outBundle)
		}
		log.holds(t, f.committed, key)

		proxy.set(nil)
		for _, again := range []*runner{r, fresh} {
			again.ok(command...)
			again.accepts(log.trust(key)...)
		}
		if !slices.Equal(r.signatures(), fresh.signatures()) {
			t.Error("the fresh runner made another signature")
		}
		log.holds(t, 1, key)
	})
}

func TestRegistryFailures(t *testing.T) {
	t.Parallel()
	log, registry := logV2(testserver.RekorV2(t)), testserver.Registry(t)
	together(t, map[string]bool{"before": false, "between": true}, func(t *testing.T, between bool) {
		r, key, front := newRunner(t), newKeyPair(t), newFaultyProxy(t, "http://"+registry.Host, nil)
		logFront := newFaultyProxy(t, log.url, onUploads(1, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			if between {
				front.set(hangUp)
			}
			server.ServeHTTP(w, r)
		}))
		uri := fmt.Sprintf("oci://%s/app:%t", strings.TrimPrefix(front.url, "http://"), between)
		command := releaseApp(log.at(logFront.url).flags(key, "--provenance-store-uri", uri)...)
		if between {
			r.fails(3, "is signed and logged, but not pushed", command...)
			r.accepts(log.trust(key)...)
		} else {
			front.set(hangUp)
			r.fails(3, "Nothing was signed or logged", command...)
			log.holds(t, 0, key)
		}
		front.set(nil)
		for _, again := range []*runner{r, newRunner(t)} {
			again.ok(command...)
			again.ok(append([]string{"verify", uri}, log.trust(key)...)...)
		}
		log.holds(t, 1, key)
	})
}

// killSometime starts a release and kills it within the time that one takes.
func killSometime(r *runner, within time.Duration, args []string) {
	cmd := r.command("rvctl", args...)
	if err := cmd.Start(); err != nil {
		r.t.Fatal(err)
	}
	time.Sleep(within/4 + rand.N(within*3/4)) // the first part is only the program's start
	_ = cmd.Process.Kill()
	_ = cmd.Wait()
}

func TestKilledReleasesAreFinished(t *testing.T) {
	t.Parallel()
	const releases, killsEach = 10, 2
	server := logV2(testserver.RekorV2(t))
	together(t, map[string]bool{"embedded": true, "server": false}, func(t *testing.T, embedded bool) {
		r, key, log := newRunner(t), newKeyPair(t), server
		if embedded {
			r.ok("trust", "export", "own")
			log = realLog{"embedded", r.path("own/trusted_root.json"), r.path("home/log")}
		}
		command := func(i int) []string {
			return releaseApp(log.flags(key, "--artifact-version", fmt.Sprint(i), "--out", fmt.Sprint("out", i),
				"--provenance-store-uri", fmt.Sprint("oci-layout://layout:v", i))...)
		}
		start := time.Now()
		r.ok(command(0)...)
		took := time.Since(start)
		// Others' entries come between a kill and its repeat.
		for i := range releases * killsEach {
			killSometime(r, took, command(i%releases))
		}
		imports := []string{"import"}
		for i := range releases {
			r.ok(command(i)...)
			imports = append(imports, fmt.Sprint("oci-layout://layout:v", i))
		}
		r.ok(append(imports, log.trust(key)...)...)
		log.holds(t, releases, key)
	})
}

// atOnce runs n commands at the same time, and all must succeed.
func atOnce(r *runner, n int, command func(i int) []string) {
	var group sync.WaitGroup
	for i := range n {
		group.Go(func() {
			if output, err := r.command("rvctl", command(i)...).CombinedOutput(); err != nil {
				r.t.Errorf("command %d: %v\n%s", i, err, output)
			}
		})
	}
	group.Wait()
}

func TestTwentyReleasesAtOnceIntoAFreshHome(t *testing.T) {
	t.Parallel()
	r := newRunner(t)
	atOnce(r, 20, func(i int) []string {
		return releaseApp("--artifact-id", fmt.Sprint("app", i), "--out", fmt.Sprint("out", i), "--import")
	})
	key := keyPair{key: must(pki.ReadPrivate(r.path("home/signer.key"), nil))}
	realLog{tiles: r.path("home/log")}.holds(t, 20, key)
	if got := strings.Count(r.ok("values", "list"), "\napp"); got != 20 {
		t.Errorf("the store has %d values, want 20", got)
	}
	for _, name := range []string{"signer.key", "log.key"} {
		if mode := must(os.Stat(r.path("home/" + name))).Mode(); mode != 0o600 {
			t.Errorf("%s has mode %v", name, mode)
		}
	}
}

func TestOneReleaseManyTimesAtOnce(t *testing.T) {
	t.Parallel()
	r := newRunner(t)
	atOnce(r, 6, func(i int) []string { return releaseApp("--out", []string{"out", "other"}[i%2]) })
	r.accepts()
	if size := treeSize(r.path("home/log")); size != 1 || !bytes.Equal(r.read(outBundle), r.read("other/"+bundleName)) {
		t.Errorf("the log has %d entries, or the two bundles differ", size)
	}
}

// BenchmarkRelease times the whole process, beside one that only starts and measures.
func BenchmarkRelease(b *testing.B) {
	r, version := newRunner(b), 0
	r.ok(releaseApp()...)
	b.Run("measure", func(b *testing.B) {
		for b.Loop() {
			r.ok("measure", "binary", "app")
		}
	})
	b.Run("release", func(b *testing.B) {
		for b.Loop() {
			version++
			r.ok(releaseApp("--artifact-version", fmt.Sprint(version), "--out", fmt.Sprint("out", version))...)
		}
	})
}
