package audit_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/testing/logtest"
	"github.com/rvctl/rvctl/rekor"
)

// kinds has a new log of each kind, and the way to publish one.
var kinds = map[string]struct {
	newLog func(testing.TB) *logtest.Log
	serve  func(*logtest.Log) *logtest.Server
}{
	"tiles": {logtest.New, logtest.Serve},
	"v1":    {logtest.NewV1, func(l *logtest.Log) *logtest.Server { return logtest.ServeV1(l) }},
}

func TestAGrowingLogPasses(t *testing.T) {
	for name, kind := range kinds {
		t.Run(name, func(t *testing.T) {
			log := kind.newLog(t)
			a := at(newPublisher().auditor(t, log), kind.serve(log).URL)
			expectSteps(t, expect(t, "pass")(a.Log(t.Context())), "PS")
			var last int64
			for _, size := range slices.Concat([]int64{0}, sizes, sizes[len(sizes)-1:]) {
				log.Grow(size)
				report := expect(t, "pass")(a.Log(t.Context()))
				expectSteps(t, report, "PP")
				if tree := report.Trees[0]; tree.Size != uint64(size) || *tree.LastSize != uint64(last) || tree.Stale {
					t.Errorf("from %d to %d: %+v", last, size, tree)
				}
				last = size
			}
		})
	}
}

// thirdParty has the log's key, and nothing else of the auditor's.
func thirdParty(log *logtest.Log, locations ...string) *audit.Auditor {
	return &audit.Auditor{Logs: []*rekor.Log{log.Trusted}, Locations: locations}
}

func TestForksAndRollbacksLeaveEvidence(t *testing.T) {
	for name, kind := range kinds {
		log := kind.newLog(t)
		for _, size := range sizes {
			t.Run(fmt.Sprint(name, "/", size), func(t *testing.T) {
				honest := kind.serve(log.Grow(size)).URL
				caught := func(reason, location string) audit.Document {
					a := at(newPublisher().auditor(t, log), honest)
					expect(t, "pass")(a.Log(t.Context()))
					defer keepsState(t, a)()
					report := expect(t, reason)(at(a, location).Log(t.Context()))
					expectSteps(t, report, "PF")
					return readFile(report.Evidence[0])
				}
				liar := log.Cut(size - 1)
				lying := kind.serve(liar).URL

				evidence := caught("rollback", lying)
				expectSteps(t, expect(t, "pass")(thirdParty(log, lying).Evidence(t.Context(), evidence)), "PP")
				expectSteps(t, expect(t, "bad input")(thirdParty(log).Evidence(t.Context(), evidence)), "PS")
				expect(t, "bad-evidence")(thirdParty(log, honest).Evidence(t.Context(), evidence))

				liar.Add([]byte("another"))
				for _, grown := range []int64{size, size + 1, size + 300} {
					liar.Grow(grown)
					expectSteps(t, expect(t, "pass")(thirdParty(log).Evidence(t.Context(), caught("fork", lying))), "PP")
				}
			})
		}
	}
}

func TestEvidenceCannotFrameALog(t *testing.T) {
	log, other := logtest.New(t).Grow(9), logtest.New(t).Add([]byte("other")).Grow(5)
	reader := must(rekor.OpenReader(t.Context(), log.Dir, nil))
	truth := must(reader.Prefix(t.Context(), must(log.Trusted.OpenCheckpoint(log.Checkpoint(9))), 5))
	invented := rekor.Prefix{Size: 5, Root: make([]byte, 32), Proof: truth.Proof}
	a := &audit.Auditor{Logs: []*rekor.Log{log.Trusted, other.Trusted}}
	for name, c := range map[string]struct {
		kind, known string
		prefix      rekor.Prefix
		want        string
	}{
		"consistent":     {"fork", log.Checkpoint(5), truth, "bad-evidence"},
		"invented root":  {"fork", log.Checkpoint(5), invented, "bad-evidence"},
		"other size":     {"fork", log.Checkpoint(4), truth, "bad-evidence"},
		"empty":          {"fork", log.Checkpoint(0), rekor.Prefix{Root: invented.Root}, "bad-evidence"},
		"other log":      {"fork", other.Checkpoint(5), truth, "bad-evidence"},
		"edited":         {"fork", strings.Replace(log.Checkpoint(4), "\n4\n", "\n5\n", 1), truth, "bad-checkpoint"},
		"untrusted":      {"fork", logtest.New(t).Checkpoint(0), truth, "unknown-log"},
		"growth":         {"rollback", log.Checkpoint(5), truth, "bad-evidence"},
		"no known crime": {"theft", log.Checkpoint(5), truth, "bad input"},
	} {
		t.Run(name, func(t *testing.T) {
			data := must(json.Marshal(map[string]any{"evidenceVersion": 1, "kind": c.kind, "known": c.known, "served": log.Checkpoint(9), "prefix": c.prefix}))
			expect(t, c.want)(a.Evidence(t.Context(), audit.Document{Name: name, Data: data}))
		})
	}
}

func TestAnotherShardOrLogIsNoFork(t *testing.T) {
	log, namesake := logtest.NewV1(t).Grow(5), logtest.NewV1(t) // of one origin
	root := must(log.Trusted.OpenCheckpoint(log.Checkpoint(5))).Root
	a := &audit.Auditor{Logs: []*rekor.Log{log.Trusted, namesake.Trusted}}
	for why, other := range map[string]*logtest.Log{"different shards": log.Shard(2), "two different logs": namesake} {
		t.Run(why, func(t *testing.T) {
			data := must(json.Marshal(map[string]any{
				"evidenceVersion": 1, "kind": "fork", "prefix": rekor.Prefix{Size: 5, Root: root[:]},
				"known": other.Add([]byte("another")).Grow(5).Checkpoint(5), "served": log.Checkpoint(5),
			}))
			report := expect(t, "bad-evidence")(a.Evidence(t.Context(), audit.Document{Name: "fork.json", Data: data}))
			if err := report.Err(); !strings.Contains(fmt.Sprint(report.Subjects[0].Steps), why) {
				t.Errorf("got %v, want %q", err, why)
			}
		})
	}
}

func TestAStaleCheckpointIsNoRollback(t *testing.T) {
	p, log := newPublisher(), logtest.New(t).Grow(200)
	a, old := at(p.auditor(t, log), logtest.Serve(log).URL), log.Checkpoint(200)
	log.Grow(300)
	expect(t, "pass")(a.Log(t.Context()))
	fork := log.Cut(100).Add([]byte("another")).Grow(200).Checkpoint(200)
	log.Grow(600)
	for _, partial := range []string{"tile/0/000.p", "tile/0/001.p"} {
		if err := os.RemoveAll(filepath.Join(log.Dir, partial)); err != nil {
			t.Fatal(err)
		}
	}
	log.Write("checkpoint", []byte(old))
	if report := expect(t, "pass")(a.Log(t.Context())); !report.Trees[0].Stale {
		t.Error("the checkpoint is not reported as stale")
	}
	defer keepsState(t, a)()
	log.Write("checkpoint", []byte(fork))
	evidence := readFile(expect(t, "fork")(a.Log(t.Context())).Evidence[0])
	expect(t, "pass")(thirdParty(log).Evidence(t.Context(), evidence))
}

func TestEachShardAndLogHasItsOwnState(t *testing.T) {
	p, first, tiled := newPublisher(), logtest.NewV1(t).Grow(5), logtest.New(t).Grow(3)
	release := audit.Release{Document: p.release("1", first)}
	a := newAuditor(t, p.policyFile(first.TrustedRoot(), tiled.TrustedRoot()), logtest.ServeV1(first).URL, tiled.Dir)
	expect(t, "pass")(a.Log(t.Context()))

	second := first.Grow(8).Shard(2).Grow(2)
	report := expect(t, "pass")(at(a, logtest.ServeV1(first, second).URL).Log(t.Context()))
	if len(report.Trees) != 2 || *report.Trees[0].LastSize != 6 || report.Trees[1].LastSize != nil {
		t.Errorf("after a new shard: %+v", report.Trees)
	}
	expect(t, "rollback")(at(a, tiled.Cut(2).Dir).Log(t.Context()))

	defer keepsState(t, a)()
	wiped := logtest.ServeV1(second.Grow(3)).URL
	evidence := readFile(expect(t, "rollback")(at(a, wiped).Log(t.Context())).Evidence[0])
	expect(t, "pass")(thirdParty(first, wiped).Evidence(t.Context(), evidence))
	expect(t, "rollback")(at(p.auditor(t, first), wiped).Releases(t.Context(), release))
}

func TestAShardIsListedOnce(t *testing.T) {
	log := logtest.NewV1(t).Grow(5)
	twoFaced := logtest.ServeV1(log, log.Cut(4).Add([]byte("another")))
	expectSteps(t, expect(t, "bad-checkpoint")(at(newPublisher().auditor(t, log), twoFaced.URL).Log(t.Context())), "FS")
}

func TestAFirstCheckpointThatTheLogCannotBackIsNotRemembered(t *testing.T) {
	log := logtest.New(t).Grow(5)
	a := newPublisher().auditor(t, log)
	log.Write("checkpoint", []byte(log.Cut(4).Add([]byte("another")).Checkpoint(5)))
	expectSteps(t, expect(t, "bad-tile")(a.Log(t.Context())), "PF")
	log.Write("checkpoint", []byte(log.Checkpoint(5)))
	expectSteps(t, expect(t, "pass")(a.Log(t.Context())), "PS")
}

func TestALogCannotStartOverUnderAnotherOrigin(t *testing.T) {
	log := logtest.New(t).Grow(5)
	a := newPublisher().auditor(t, log)
	expect(t, "pass")(a.Log(t.Context()))
	defer keepsState(t, a)()
	expect(t, "rollback")(at(a, log.Shard(2).Grow(9).Dir).Log(t.Context()))
}

func TestOneTrustedLogCannotStandInForAnother(t *testing.T) {
	p, log, other := newPublisher(), logtest.NewV1(t).Grow(5), logtest.NewV1(t).Grow(9) // of one origin and history
	file := p.policyFile(log.TrustedRoot(), strings.Replace(other.TrustedRoot(), "v1.test", "other.test", 1))
	a, usurper := newAuditor(t, file, logtest.ServeV1(log).URL), newAuditor(t, file, logtest.ServeV1(other).URL)
	far := &farSide{Auditor: newAuditor(t, file)}
	expectError(t, "pass", far.receive(makePack(t, a, of())))
	defer keepsState(t, a)()
	t.Run("live", func(t *testing.T) { expect(t, "bad-checkpoint")(at(a, usurper.Locations...).Log(t.Context())) })
	expectError(t, "bad-checkpoint", far.receive(makePack(t, usurper, audit.PackOptions{Since: []uint64{5}})))
}

func TestBadCheckpointsAreLies(t *testing.T) {
	log := logtest.New(t).Grow(5)
	a, good := newPublisher().auditor(t, log), log.Checkpoint(5)
	body, _, _ := strings.Cut(good, "\n\n")
	defer keepsState(t, a)()
	for text, want := range map[string]string{
		strings.Replace(good, "\n5\n", "\n6\n", 1): "bad-checkpoint",
		body + "\n":                  "unsigned-checkpoint",
		logtest.New(t).Checkpoint(0): "unknown-log",
		"<html>":                     "unknown-log",
	} {
		log.Write("checkpoint", []byte(text))
		expectSteps(t, expect(t, want)(a.Log(t.Context())), "FS")
	}
}

func TestADeadLogIsUnfinishedAndHoldsNoOtherBack(t *testing.T) {
	t.Parallel()
	p, dead, live := newPublisher(), logtest.New(t), logtest.New(t).Grow(2)
	releases := []audit.Release{{Document: p.release("1", dead)}, {Document: p.release("2", dead)}, {Document: p.release("3", live)}}
	server := logtest.Serve(dead)
	server.SetTamper(func(request string, status int, body []byte) (int, []byte) {
		if strings.HasPrefix(request, "/tile/") {
			return http.StatusServiceUnavailable, nil
		}
		return status, body
	})
	a := newAuditor(t, p.policyFile(dead.TrustedRoot(), live.TrustedRoot()), server.URL, live.Dir)
	report := expect(t, "unfinished")(a.Releases(t.Context(), releases...))
	expectSteps(t, report, "SPPPSPSS")
	if report.Result != audit.Incomplete || report.Subjects[2].Result != audit.Pass {
		t.Errorf("results: %+v", report)
	}
	if got := server.Requests("/tile/"); len(got) > 5 {
		t.Errorf("the dead log was waited for more than once: %v", got)
	}
	if state := readFile(a.StateFile).Data; !bytes.Contains(state, []byte(live.Origin)) || bytes.Contains(state, []byte(dead.Origin)) {
		t.Errorf("the state: %s", state)
	}
	// A lie weighs more.
	expect(t, "rollback")(at(a, server.URL, live.Cut(1).Dir).Log(t.Context()))
}

func scriptState(log *logtest.Log, size int64) string {
	lines := strings.Split(log.Checkpoint(size), "\n")
	return string(must(json.Marshal(map[string]any{"origin": lines[0], "tree_size": size, "root_hash": lines[2], "checkpoint_envelope": log.Checkpoint(size)})))
}

func TestTheScriptsStateIsRead(t *testing.T) {
	log := logtest.New(t).Grow(9)
	fork := log.Cut(2).Add([]byte("another")).Grow(9)

	a := newPublisher().auditor(t, log)
	writeFile(t, a.StateFile, "%s", scriptState(log, 5))
	expect(t, "fork")(at(a, fork.Dir).Log(t.Context()))
	expectSteps(t, expect(t, "pass")(a.Log(t.Context())), "PP")
	var got, want map[string]any
	if json.Unmarshal(readFile(a.StateFile).Data, &got) != nil || json.Unmarshal([]byte(scriptState(log, 9)), &want) != nil {
		t.Fatal("no JSON")
	}
	for name, value := range want {
		if got[name] != value {
			t.Errorf("the script would read %s as %v, want %v", name, got[name], value)
		}
	}

	a = newPublisher().auditor(t, log)
	a.ScriptStateDir = t.TempDir()
	writeFile(t, filepath.Join(a.ScriptStateDir, log.Origin+".json"), "%s", scriptState(log, 5))
	expect(t, "fork")(at(a, fork.Dir).Log(t.Context()))
	expectSteps(t, expect(t, "pass")(a.Log(t.Context())), "PP")
	a.ScriptStateDir = ""
	expect(t, "fork")(at(a, fork.Dir).Log(t.Context()))
}

func TestAnUnreadableStateIsNoFreshStart(t *testing.T) {
	log := logtest.New(t).Grow(9)
	good := scriptState(log, 5)
	for name, text := range map[string]string{
		"empty": "", "cut off": good[:len(good)/2], "no members": "{}", "null": "null", "a list": "[]",
		"newer":        strings.Replace(good, "{", `{"version":2,`, 1),
		"other size":   strings.Replace(good, `"tree_size":5`, `"tree_size":4`, 1),
		"not signed":   strings.NewReplacer(`"tree_size":5`, `"tree_size":4`, `\n5\n`, `\n4\n`).Replace(good),
		"other origin": strings.Replace(good, `"origin":"log`, `"origin":"lag`, 1),
		"bad others":   strings.Replace(good, "{", `{"others":[{}],`, 1),
	} {
		t.Run(name, func(t *testing.T) {
			a := newPublisher().auditor(t, log)
			writeFile(t, a.StateFile, "%s", text)
			defer keepsState(t, a)()
			_, err := a.Log(t.Context())
			if expectError(t, "bad input", err); !strings.Contains(err.Error(), a.StateFile) {
				t.Errorf("the error does not name the file: %v", err)
			}
		})
	}
}

func TestConcurrentAuditsLoseNoLog(t *testing.T) {
	var roots, dirs []string
	for range 8 {
		log := logtest.New(t).Grow(3)
		roots, dirs = append(roots, log.TrustedRoot()), append(dirs, log.Dir)
	}
	a := newAuditor(t, newPublisher().policyFile(roots...), dirs...)
	var all sync.WaitGroup
	for _, dir := range dirs {
		all.Go(func() {
			if _, err := at(a, dir).Log(t.Context()); err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	for _, tree := range expect(t, "pass")(a.Log(t.Context())).Trees {
		if tree.LastSize == nil {
			t.Errorf("%s was forgotten", tree.Origin)
		}
	}
}

func TestLogsMustBeNamedOnce(t *testing.T) {
	log := logtest.New(t)
	a := newPublisher().auditor(t, log)
	expect(t, "bad input")(at(a).Log(t.Context()))
	expect(t, "bad input")(at(a, t.TempDir()).Log(t.Context()))
	expect(t, "bad input")(at(a, log.Dir, logtest.Serve(log).URL).Log(t.Context()))
	expect(t, "pass")(at(a, log.Dir, log.Dir).Log(t.Context()))
}
