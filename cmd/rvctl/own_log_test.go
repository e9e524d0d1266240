package main_test

import (
	"crypto/ed25519"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/mod/sumdb/note"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

// A hostedLog is a publisher's own log on a static host. Its owner ran `trust export`, and holds the folders "log" and "trust".
type hostedLog struct {
	owner            *runner
	url, verifierKey string
	key              keyPair
	secret           string
}

func newHostedLog(t *testing.T) *hostedLog {
	public, private, _ := ed25519.GenerateKey(nil)
	l := &hostedLog{owner: newRunner(t), key: newKeyPair(t), secret: "LOG_KEY=" + pkcs8(private)}
	l.url = startServer(t, http.FileServer(http.Dir(l.owner.dir)).ServeHTTP) + "/log"
	l.verifierKey = must(note.NewEd25519VerifierKey(strings.TrimPrefix(l.url, "http://"), public))
	l.owner.with(l.secret).run(0, l.verifierKey, "rvctl", "trust", "export", "trust", "--key", l.key.public,
		"--log-dir", "log", "--log-key", "env://LOG_KEY", "--log-origin", l.url)
	return l
}

// job returns a fresh runner with a copy of the log.
func (l *hostedLog) job() *runner {
	r := newRunner(l.owner.t).with(l.secret)
	r.run(0, "", "cp", "-R", l.owner.path("log"), "log")
	return r
}

func (l *hostedLog) upload(r *runner) { r.run(0, "", "cp", "-R", "log", l.owner.dir) }

func (l *hostedLog) with(args ...string) []string {
	return append(args, "--sign-key", l.key.private, "--log-dir", "log", "--log-key", "env://LOG_KEY", "--trusted-root", l.owner.path("trust/trusted_root.json"))
}

func (l *hostedLog) release(version any, more ...string) []string {
	return l.with(releaseApp(append(more, "--artifact-version", fmt.Sprint(version))...)...)
}

func (l *hostedLog) trusting(args ...string) []string {
	return append(args, "--trust", l.owner.path("trust/trust.yaml"))
}

func TestOwnLogFromFreshRunners(t *testing.T) {
	t.Parallel()
	l, site := newHostedLog(t), newRunner(t)
	repository := "oci-layout://" + t.TempDir()
	flags := []string{"--push", repository, "--rekor-read-url", l.url}
	first, stale := l.job(), l.job()
	first.ok(l.release(1, flags...)...)
	l.upload(first)
	for _, command := range [][]string{
		l.release(2, flags...),
		l.with("revoke", "--artifact-id", "app", "--artifact-version", "1", "--reason", "old"),
		append(l.with("sign", repository+":app_2", "--out", "out", "--key", l.key.public), "--sign-key", newKeyPair(t).private),
		l.with("index"),
	} {
		r := l.job()
		if err := os.RemoveAll(r.path("log/.state")); err != nil { // as a static host hides it
			t.Fatal(err)
		}
		if command[0] != "release" {
			command = append(command, flags...)
		}
		r.ok(command...)
		l.upload(r)
		site.ok(l.trusting("audit", "log", "--rekor-url", l.url)...)
	}
	site.ok(l.trusting("sync", repository)...)
	if status := site.ok("values", "list"); !strings.Contains(status, "app 2") || strings.Contains(status, "app 1") {
		t.Errorf("the site has:\n%s", status)
	}

	// A monitor takes the log's name from its address.
	_, checkpoint := httpGet(l.url+"/checkpoint", "*/*")
	if opened := must(note.Open(checkpoint, note.VerifierList(must(note.NewVerifier(l.verifierKey))))); !strings.HasPrefix(l.url, "http://"+strings.Fields(opened.Text)[0]) {
		t.Errorf("%s has the checkpoint %s", l.url, checkpoint)
	}

	// Each record of the log's past is enough to stop a runner with an old copy.
	stale.fails(1, "the copy at "+l.url, l.release(3, "--rekor-read-url", l.url)...)
	stale.fails(1, "the index of "+repository, l.release(3, "--push", repository)...)
	stale.fails(1, "the index of "+repository, l.with("index", "--push", repository)...)
	stale.fails(1, "the checkpoint in the release", l.with("revoke", first.path(outBundle), "--reason", "old")...)
	stale.fails(1, "the checkpoint in this bundle", append(l.with("sign", first.path(outBundle), "--out", "signed"), "--sign-key", newKeyPair(t).private)...)
	stale.run(0, "", "cp", "-R", first.path("out"), ".")
	stale.run(0, "", "rm", outBundle)
	stale.fails(1, "its progress file", l.release(1)...)
	stale.lacks("log/tile")

	lost := newRunner(t).with(l.secret)
	lost.fails(1, "refused (rollback): there is no log in log", l.release(3, "--log-origin", l.url)...)
	unlisted := releaseApp("--sign-key", l.key.private, "--log-dir", "log", "--log-key", "env://LOG_KEY")
	lost.fails(1, "refused (rollback): there is no log in log", unlisted...)
	lost.fails(1, "the index of "+repository, append(unlisted, "--log-origin", "other.example", "--push", repository)...)
	lost.lacks("log")
}

func TestJobsAtOnceDoNotForkTheirOwnLog(t *testing.T) {
	t.Parallel()
	const jobs = 4
	l, site := newHostedLog(t), newRunner(t)
	repository := "oci://" + testserver.Registry(t).Host + "/app"

	// Jobs that share the folder all finish.
	shared := l.job()
	atOnce(shared, jobs, func(i int) []string {
		return l.release(i, "--push", repository, "--out", fmt.Sprint("out", i), "--home", fmt.Sprint("home", i))
	})
	l.upload(shared)

	// Of jobs with a copy each, one does.
	runners, outputs := make([]*runner, jobs), make([]string, jobs)
	var group sync.WaitGroup
	for i := range runners {
		runners[i] = l.job()
		group.Go(func() {
			output, _ := runners[i].command("rvctl", l.release(jobs+i, "--push", repository)...).CombinedOutput()
			outputs[i] = string(output)
		})
	}
	group.Wait()
	pushed := func(output string) bool { return !strings.Contains(output, "Adding to it would fork the log") }
	winner := slices.IndexFunc(outputs, pushed)
	if winner < 0 || slices.ContainsFunc(outputs[winner+1:], pushed) {
		t.Fatal(strings.Join(outputs, "\n"))
	}
	l.upload(runners[winner])
	site.ok(l.trusting("sync", repository)...)
	site.ok(l.trusting("audit", "store", "--rekor-url", l.url)...)
	for i := range jobs {
		if command := l.trusting("verify", fmt.Sprint(repository, ":app_", jobs+i)); i == winner {
			site.ok(command...)
		} else if site.command("rvctl", command...).Run() == nil {
			t.Errorf("job %d was refused, and has pushed its release", i)
		}
	}
}

func TestOwnLogIsWitnessed(t *testing.T) {
	t.Parallel()
	l, site := newHostedLog(t), newRunner(t)
	a, b := testserver.Witness(t), testserver.Witness(t)
	l.owner.write("both", fmt.Sprintf("witness a %s %s\nwitness b %s %s\ngroup g all a b\nquorum g\n", a.Key, a.URL, b.Key, b.URL))
	l.owner.write("none", "quorum none\n")
	l.owner.write("empty", "")
	repository := "oci-layout://" + t.TempDir()
	witnessed := func(version int, more ...string) []string {
		return l.release(version, append(more, "--log-witnesses", l.owner.path("both"), "--out", fmt.Sprint("v", version))...)
	}
	policy := func(everyone, own string) string {
		site.write("trust.yaml", fmt.Sprintf("trustedRoots: [%q]\n%s\npublishers:\n- keys: [%q]\n  %s\n", l.owner.path("trust/trusted_root.json"), everyone, l.key.public, own))
		return "--trust=trust.yaml"
	}
	both := fmt.Sprintf("witnesses: {keys: [%q, %q]}", a.Key, b.Key)

	r := l.job()
	r.ok(l.release(1, "--push", repository, "--out", "v1")...)
	first := r.path("v1/" + bundleName)
	site.fails(1, "refused (witnesses)", "verify", first, policy(both, ""))
	site.fails(1, "refused (witnesses)", "verify", first, policy("", both))
	site.ok("verify", first, policy(both, "witnesses: {keys: []}"))
	site.ok("trust", "set", "trust.yaml", "--final", "--home", "pinned")
	site.ok("import", first, "--home", "pinned")
	if shown := site.ok("trust", "show", "--home", "pinned"); !regexp.MustCompile(`witness +none`).MatchString(shown) {
		t.Errorf("the pinned policy is:\n%s", shown)
	}
	site.fails(2, "has no keys", "verify", first, policy(both, "witnesses: {threshold: 1}"))

	r.fails(2, "empty: ", l.release(2, "--log-witnesses", l.owner.path("empty"))...)
	a.Follow(t, l.verifierKey)
	r.fails(1, "Ask the witness to follow the log", witnessed(2)...)
	b.Follow(t, l.verifierKey)

	// A repeat gives an earlier release its cosignatures.
	r.ok(witnessed(1, "--push", repository)...)
	site.ok("verify", first, policy("", both))
	l.upload(r)
	stale := l.job()
	r.ok(witnessed(2, "--push", repository)...)
	l.upload(r)
	site.ok("sync", repository, policy("", both))
	site.ok("verify", repository+":app_1", policy("", both))
	site.ok("audit", "log", "--rekor-url", l.url, policy("", both))

	size := treeSize(stale.path("log"))
	stale.fails(1, "refused (witnesses)", witnessed(3)...)
	r.fails(2, "give --log-witnesses", l.release(3)...)
	b.Stop()
	r.fails(3, "too few witnesses answered", witnessed(3)...)
	r.lacks("v3/" + bundleName)
	r.ok(l.release(3, "--log-witnesses", l.owner.path("none"))...)
	if got := treeSize(stale.path("log")); got != size {
		t.Errorf("the old copy grew from %d to %d", size, got)
	}
}
