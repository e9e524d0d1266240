package audit_test

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/testing/logtest"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

func TestExpectations(t *testing.T) {
	p, log := newPublisher(), logtest.New(t)
	bundle := p.release("1.0", log)
	stored := func(name, value string) []manifest.Value {
		return []manifest.Value{{Name: name, JSON: `"` + value + `"`}}
	}
	file := p.policyFile(log.TrustedRoot())
	file.Publishers[0].Names = []string{"proxy*"}
	for name, c := range map[string]struct {
		release     audit.Release
		want, steps string
	}{
		"none":          {audit.Release{}, "pass", "SP"},
		"all":           {audit.Release{ID: "proxy", Version: "1.0", Value: "SHA256:" + strings.ToUpper(digest)}, "pass", "PP"},
		"release's id":  {audit.Release{ID: "app", Value: digest}, "pass", "PP"},
		"value alone":   {audit.Release{Value: digest}, "pass", "PP"},
		"version alone": {audit.Release{Version: "1.0"}, "pass", "PP"},
		"renamed":       {audit.Release{Stored: stored("proxy2", digest)}, "pass", "PP"},
		"other id":      {audit.Release{ID: "model"}, "not-in-release", "FP"},
		"other version": {audit.Release{Version: "1.1"}, "version-mismatch", "FP"},
		"other value":   {audit.Release{ID: "proxy", Value: "00" + digest[2:]}, "value-mismatch", "FP"},
		"part of value": {audit.Release{Value: digest[:16]}, "value-mismatch", "FP"},
		"edited store":  {audit.Release{Stored: stored("proxy", "00")}, "value-mismatch", "FP"},
		"foreign name":  {audit.Release{Stored: stored("pcr08", digest)}, "name-not-allowed", "PF"},
	} {
		t.Run(name, func(t *testing.T) {
			a := newAuditor(t, file, log.Dir)
			c.release.Document = bundle
			expectSteps(t, expect(t, c.want)(a.Releases(t.Context(), c.release)), c.steps+"PPPPPS")
			if _, err := os.Stat(a.StateFile); (err == nil) != (c.want == "pass") {
				t.Errorf("the state after %s: %v", c.want, err)
			}
		})
	}
}

func TestARefusedBundleFailsOneStepAndContactsNoOne(t *testing.T) {
	p, log := newPublisher(), logtest.New(t).Grow(3)
	server := logtest.Serve(log)
	edited := func(edit func(*manifest.Signature)) audit.Document {
		b := p.bundle(manifest.ReleaseType, payload("1", noExpiry), log)
		edit(b.Signatures[0])
		return document(b)
	}
	twoFaced := p.release("1", log)
	twoFaced.Data = bytes.Replace(twoFaced.Data, []byte(digest), []byte("00"+digest[2:]), 1)
	for reason, c := range map[string]struct {
		bundle audit.Document
		steps  string
	}{
		"payload-mismatch": {twoFaced, "FSSSSSSS"},
		"expired":          {document(p.bundle(manifest.ReleaseType, payload("1", time.Unix(1e9, 0)), log)), "FSSSSSSS"},
		"untrusted-signer": {newPublisher().release("1", log), "SFSSSSSS"},
		"no-log-entry":     {p.release("1"), "SSFSSSSS"},
		"entry-payload": {edited(func(s *manifest.Signature) {
			s.Entries = must(manifest.ParseBundle(p.release("2", log).Data)).Entries()
		}), "SSFSSSSS"},
		"entry-signature": {edited(func(s *manifest.Signature) { s.Bytes = p.sign(manifest.ReleaseType, payload("1", noExpiry)) }), "SSFSSSSS"},
		"unknown-log":     {p.release("1", logtest.New(t)), "SSSFSSSS"},
		"bad-proof":       {edited(func(s *manifest.Signature) { s.Entries[0].InclusionProof.Hashes[0][0]++ }), "SSSSSFSS"},
	} {
		t.Run(reason, func(t *testing.T) {
			report := expect(t, reason)(at(p.auditor(t, log), server.URL).Releases(t.Context(), audit.Release{Document: c.bundle}))
			expectSteps(t, report, c.steps)
			if requests := server.Requests(""); len(requests) > 0 {
				t.Errorf("asked for %v", requests)
			}
		})
	}
}

func TestAReleaseThatTheLogNoLongerHolds(t *testing.T) {
	for name, kind := range kinds {
		t.Run(name, func(t *testing.T) {
			p, log := newPublisher(), kind.newLog(t).Grow(4)
			release := audit.Release{Document: p.release("1", log)}
			liar := log.Cut(4)
			a := at(p.auditor(t, log), kind.serve(liar).URL)
			defer keepsState(t, a)()
			expectSteps(t, expect(t, "rollback")(a.Releases(t.Context(), release)), "SPPPFPFS")
			liar.Grow(9)
			report := expect(t, "fork")(a.Releases(t.Context(), release))
			expectSteps(t, report, "SPPPFPFS")
			expect(t, "pass")(thirdParty(log).Evidence(t.Context(), readFile(report.Evidence[0])))
		})
	}
}

func TestABundleNewerThanACachedCheckpoint(t *testing.T) {
	p, log := newPublisher(), logtest.New(t).Grow(4)
	a, release := at(p.auditor(t, log), logtest.Serve(log).URL), audit.Release{Document: p.release("1", log)}
	log.Write("checkpoint", []byte(log.Checkpoint(4)))
	expectSteps(t, expect(t, "pass")(a.Releases(t.Context(), release)), "SPPPPPPS")
	expect(t, "rollback")(at(a, log.Cut(4).Dir).Log(t.Context())) // the state has the bundle's checkpoint
}

func TestOnlyNamedLogsAreRead(t *testing.T) {
	p, one, two := newPublisher(), logtest.New(t), logtest.New(t)
	a := newAuditor(t, p.policyFile(one.TrustedRoot(), two.TrustedRoot()))
	inOne, inBoth := audit.Release{Document: p.release("1", one)}, audit.Release{Document: p.release("2", one, two)}
	expectSteps(t, expect(t, "bad input")(a.Releases(t.Context(), inOne)), "SPPSSPSS")
	expectSteps(t, expect(t, "bad input")(at(a, two.Dir).Releases(t.Context(), inOne)), "SPPSSPSS")
	expectSteps(t, expect(t, "pass")(at(a, two.Dir).Releases(t.Context(), inBoth)), "SPPPPPPP")
	a.OwnLog = one.Dir
	if report := expect(t, "pass")(at(a, two.Dir).Releases(t.Context(), inBoth)); len(report.Trees) != 2 {
		t.Errorf("read %+v", report.Trees)
	}
	// The caller's own copy must not cover for a named one that lies.
	expect(t, "rollback")(at(a, one.Cut(0).Dir).Releases(t.Context(), inOne))
}

func TestManyReleasesShareOneCheckpoint(t *testing.T) {
	p, log := newPublisher(), logtest.New(t)
	var releases []audit.Release
	for i := range 20 {
		releases = append(releases, audit.Release{Document: p.release(fmt.Sprint(i), log)})
	}
	server := logtest.Serve(log)
	report := expect(t, "pass")(at(p.auditor(t, log), server.URL).Releases(t.Context(), releases...))
	want := []string{"/checkpoint", "/tile/0/000.p/20", "/tile/entries/000.p/20"}
	if got := server.Requests(""); len(report.Subjects) != 20 || !slices.Equal(got, want) {
		t.Errorf("%d releases took %v", len(report.Subjects), got)
	}
}

func TestOnePayloadOfSeveralIsPickedByItsID(t *testing.T) {
	p, log := newPublisher(), logtest.New(t)
	other := p.bundle(manifest.ReleaseType, bytes.ReplaceAll(payload("2", noExpiry), []byte("proxy"), []byte("model")), log)
	both := audit.Document{Name: "both.json", Data: fmt.Appendf(nil, "[%s,%s]", p.release("1", log).Data, document(other).Data)}
	for id, want := range map[string]int{"": 2, "model": 1} {
		if report := expect(t, "pass")(p.auditor(t, log).Releases(t.Context(), audit.Release{Document: both, ID: id})); len(report.Subjects) != want {
			t.Errorf("for %q: %+v", id, report.Subjects)
		}
	}
}

// damages are ways to spoil a tile.
var damages = map[string]func([]byte) []byte{
	"first byte": func(b []byte) []byte { b[0] ^= 1; return b },
	"middle":     func(b []byte) []byte { b[len(b)/2] ^= 1; return b },
	"last byte":  func(b []byte) []byte { b[len(b)-1] ^= 1; return b },
	"cut short":  func(b []byte) []byte { return b[:len(b)-1] },
	"too long":   func(b []byte) []byte { return append(b, 0, 0) },
	"empty":      func([]byte) []byte { return nil },
}

// Each audit runs once to learn which tiles it fetches, and then with each of them damaged in turn.
func TestEveryFetchedTileIsAuthenticated(t *testing.T) {
	p, log := newPublisher(), logtest.New(t)
	server, release := logtest.Serve(log), p.release("1", log)
	audits := map[string]func(*audit.Auditor) (*audit.Report, error){
		"log": func(a *audit.Auditor) (*audit.Report, error) { return a.Log(t.Context()) },
		"release": func(a *audit.Auditor) (*audit.Report, error) {
			return a.Releases(t.Context(), audit.Release{Document: release})
		},
		"signer": func(a *audit.Auditor) (*audit.Report, error) {
			return a.Signer(t.Context(), audit.SignerOptions{Known: []audit.Document{release}, Rescan: true})
		},
	}
	for _, size := range sizes {
		log.Grow(size)
		for name, run := range audits {
			t.Run(fmt.Sprint(name, "/", size), func(t *testing.T) {
				a := at(p.auditor(t, log), server.URL)
				server.SetTamper(nil)
				server.Requests("")
				writeFile(t, a.StateFile, "%s", scriptState(log, size/2))
				expect(t, "pass")(run(a))
				tiles := slices.Sorted(slices.Values(server.Requests("/tile/")))
				if len(tiles) == 0 {
					t.Fatal("no tile was fetched")
				} else if len(tiles) > 20 { // of a scan's hundreds, those at both ends
					tiles = slices.Concat(tiles[:5], tiles[len(tiles)-2:])
				}
				writeFile(t, a.StateFile, "%s", scriptState(log, size/2))
				defer keepsState(t, a)()
				for _, tile := range tiles {
					for how, damage := range damages {
						if name == "signer" && size > 1000 && how != "last byte" {
							continue // each of these runs reads the whole log
						}
						server.SetTamper(func(request string, status int, body []byte) (int, []byte) {
							if request == tile {
								body = damage(body)
							}
							return status, body
						})
						if report := must(run(a)); verify.Reason(report.Err()) != "bad-tile" {
							t.Errorf("%s, %s: %v", tile, how, report.Err())
						}
					}
				}
			})
		}
	}
}

func TestEveryProofOfRekorV1IsAuthenticated(t *testing.T) {
	p, log := newPublisher(), logtest.NewV1(t).Grow(3)
	release := audit.Release{Document: p.release("1", log)}
	server := logtest.ServeV1(log.Grow(11))
	a := at(p.auditor(t, log), server.URL)
	writeFile(t, a.StateFile, "%s", scriptState(log, 7))
	expect(t, "pass")(a.Releases(t.Context(), release))
	requests := server.Requests("/api/v1/log/")
	if len(requests) != 4 {
		t.Fatalf("asked for %v", requests)
	}
	for _, spoiled := range requests {
		writeFile(t, a.StateFile, "%s", scriptState(log, 7))
		server.SetTamper(func(request string, status int, body []byte) (int, []byte) {
			if _, hashes, found := bytes.Cut(body, []byte(`"hashes":["`)); found && request == spoiled {
				copy(hashes, "00000000")
			}
			return status, body
		})
		expect(t, "bad-proof")(a.Releases(t.Context(), release))
	}
}
