package audit_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/testing/logtest"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
)

func makePack(t testing.TB, a *audit.Auditor, o audit.PackOptions) []byte {
	t.Helper()
	path := filepath.Join(t.TempDir(), "pack.json")
	expect(t, "pass")(a.Pack(t.Context(), path, o))
	return readFile(path).Data
}

func of(bundles ...audit.Document) audit.PackOptions { return audit.PackOptions{Bundles: bundles} }

// A farSide holds checkpoints as a store does.
type farSide struct {
	*audit.Auditor
	held []string
}

func (f *farSide) receive(data []byte) error {
	pack, err := f.OpenPack(data)
	if err != nil {
		return err
	}
	next, err := pack.Advance(f.held)
	if err == nil {
		f.held = next
	}
	return err
}

func TestPacksCrossInOrderOnly(t *testing.T) {
	for name, c := range map[string]struct {
		kind  string
		size  int64
		whole bool
	}{"small": {"tiles", 3, true}, "large": {"tiles", 17_000, false}, "v1": {"v1", 3, false}} {
		t.Run(name, func(t *testing.T) {
			kind := kinds[c.kind]
			p, log := newPublisher(), kind.newLog(t).Grow(c.size)
			url := kind.serve(log).URL
			near, far := at(p.auditor(t, log), url), &farSide{Auditor: at(p.auditor(t, log))}
			var packs [][]byte
			for version := range 3 {
				release := p.release(fmt.Sprint(version), log)
				log.Grow(log.Size() + 2)
				packs = append(packs, makePack(t, near, of(release)))
			}
			expectError(t, "pass", far.receive(packs[0]))
			expectError(t, "pass", far.receive(packs[2])) // one was lost on the way
			expectError(t, "pass", far.receive(packs[2]))
			expectError(t, "stale-pack", far.receive(packs[1]))
			held := uint64(log.Size())

			liar := log.Cut(log.Size() - 1).Add([]byte("another"))
			for _, size := range []int64{log.Size(), log.Size() + 5} {
				lied := at(p.auditor(t, log), kind.serve(liar.Grow(size)).URL)
				expectError(t, "fork", far.receive(makePack(t, lied, audit.PackOptions{Since: []uint64{held}})))
				evidence := must(filepath.Glob(filepath.Join(filepath.Dir(far.StateFile), "fork-*.json")))[0]
				expect(t, "pass")(thirdParty(log).Evidence(t.Context(), readFile(evidence)))
				if err := os.Remove(evidence); err != nil {
					t.Fatal(err)
				}
			}

			// Another machine does not know of the earlier packs.
			log.Grow(log.Size() + 4)
			stranger := at(p.auditor(t, log), url)
			if err := far.receive(makePack(t, stranger, of())); c.whole {
				expectError(t, "pass", err)
			} else if expectError(t, "missing-proof", err); !strings.Contains(err.Error(), fmt.Sprint("--since ", held)) {
				t.Errorf("no remedy in: %v", err)
			}
			expectError(t, "pass", far.receive(makePack(t, stranger, audit.PackOptions{Since: []uint64{held}})))
		})
	}
}

func TestAPackFromBeforeAShardIsOlder(t *testing.T) {
	p, first := newPublisher(), logtest.NewV1(t).Grow(3)
	near, far := p.auditor(t, first), &farSide{Auditor: p.auditor(t, first)}
	before := makePack(t, at(near, logtest.ServeV1(first).URL), of())
	second := first.Shard(2)
	after := makePack(t, at(near, logtest.ServeV1(first, second).URL), of(p.release("1", second)))
	expectError(t, "pass", far.receive(before))
	expectError(t, "pass", far.receive(after))
	expectError(t, "stale-pack", far.receive(before))
}

func TestAHeldCheckpointThatDoesNotVerifyIsNoFreshStart(t *testing.T) {
	log := logtest.New(t).Grow(3)
	a := newPublisher().auditor(t, log)
	far := &farSide{Auditor: a, held: []string{strings.Replace(log.Checkpoint(3), "\n3\n", "\n9\n", 1)}}
	err := far.receive(makePack(t, a, of()))
	if expectError(t, "bad input", err); !strings.Contains(err.Error(), "no trusted log signed its checkpoint") {
		t.Errorf("got %v", err)
	}
}

func TestAPackIsOrderedAndLeavesOutWhatExpired(t *testing.T) {
	p, log := newPublisher(), logtest.New(t)
	soon := time.Now().Add(time.Hour).Truncate(time.Second)
	expiring := func(version string, at time.Time) audit.Document {
		return document(p.bundle(manifest.ReleaseType, payload(version, at), log))
	}
	newer := p.release("1.10", log)
	a := p.auditor(t, log)
	data := makePack(t, a, of(newer, newer, p.release("1.9", log), expiring("0.1", time.Unix(1e9, 0)), expiring("0.2", soon), p.revoke(newer, log)))
	a.At = soon
	pack := must(a.OpenPack(data))
	var versions []string
	for _, v := range pack.Bundles {
		versions = append(versions, v.Release().Version)
	}
	if !slices.Equal(versions, []string{"", "1.9", "1.10"}) || len(pack.Expired) != 1 || pack.Expired[0].Version != "0.2" {
		t.Errorf("versions %q, expired %v", versions, pack.Expired)
	}
	if !audit.IsPack(data) || audit.IsPack(newer.Data) {
		t.Error("a pack is not told from a bundle")
	}
}

func TestNoPackIsWrittenUnlessAllPasses(t *testing.T) {
	p, log, other := newPublisher(), logtest.New(t), logtest.New(t)
	good := p.release("1", log)
	for want, bad := range map[string]audit.Document{
		"untrusted-signer": newPublisher().release("2", log),
		"bad input":        p.release("3", log, other),
		"fork":             p.release("4", log.Cut(1)),
	} {
		a, path := newAuditor(t, p.policyFile(log.TrustedRoot(), other.TrustedRoot()), log.Dir), filepath.Join(t.TempDir(), "pack.json")
		check := keepsState(t, a)
		expect(t, want)(a.Pack(t.Context(), path, of(good, bad)))
		if _, err := os.Stat(path); err == nil {
			t.Errorf("after %s there is a pack", want)
		}
		check()
	}
}

type treeJSON struct {
	Checkpoint string         `json:"checkpoint"`
	Leaves     []byte         `json:"leaves,omitempty"`
	Prefixes   []rekor.Prefix `json:"prefixes,omitempty"`
}

type packJSON struct {
	Version int               `json:"packVersion"`
	Trees   []treeJSON        `json:"trees"`
	Bundles []json.RawMessage `json:"bundles"`
}

func TestAnAlteredPackIsRefused(t *testing.T) {
	p, tiled, v1 := newPublisher(), logtest.New(t).Grow(2), logtest.NewV1(t).Grow(2)
	aside := p.release("9", tiled.Cut(1))
	release := p.release("1", tiled, v1)
	a := newAuditor(t, p.policyFile(tiled.TrustedRoot(), v1.TrustedRoot()), tiled.Grow(6).Dir, logtest.ServeV1(v1.Grow(6)).URL)
	good := makePack(t, a, audit.PackOptions{Bundles: []audit.Document{release}, Since: []uint64{1}})
	for name, c := range map[string]struct {
		edit func(*packJSON)
		want string
	}{
		"nothing":         {func(*packJSON) {}, "pass"},
		"version":         {func(f *packJSON) { f.Version = 3 }, "bad input"},
		"a leaf":          {func(f *packJSON) { f.Trees[0].Leaves[170]++ }, "bad-pack"},
		"fewer leaves":    {func(f *packJSON) { f.Trees[0].Leaves = f.Trees[0].Leaves[1:] }, "bad-pack"},
		"no leaves":       {func(f *packJSON) { f.Trees[0].Leaves = nil }, "missing-proof"},
		"an unused proof": {func(f *packJSON) { f.Trees[1].Prefixes[0].Proof[0][0]++ }, "bad-pack"},
		"a root":          {func(f *packJSON) { f.Trees[1].Prefixes[1].Root[0]++ }, "bad-pack"},
		"no proofs":       {func(f *packJSON) { f.Trees[1].Prefixes = nil }, "missing-proof"},
		"a log dropped":   {func(f *packJSON) { f.Trees = f.Trees[1:] }, "missing-proof"},
		"no log":          {func(f *packJSON) { f.Trees, f.Bundles = nil, nil }, "bad-pack"},
		"a log twice":     {func(f *packJSON) { f.Trees = append(f.Trees, treeJSON{Checkpoint: tiled.Checkpoint(1)}) }, "bad-pack"},
		"a size":          {func(f *packJSON) { f.Trees[0].Checkpoint = strings.Replace(f.Trees[0].Checkpoint, "\n6\n", "\n7\n", 1) }, "bad-checkpoint"},
		"older head":      {func(f *packJSON) { f.Trees[0] = treeJSON{Checkpoint: tiled.Checkpoint(2)} }, "stale-pack"},
		"foreign log":     {func(f *packJSON) { f.Trees[0].Checkpoint = logtest.New(t).Checkpoint(0) }, "unknown-log"},
		"split view":      {func(f *packJSON) { f.Bundles = append(f.Bundles, aside.Data) }, "fork"},
		"a stranger":      {func(f *packJSON) { f.Bundles = append(f.Bundles, newPublisher().release("2", tiled).Data) }, "untrusted-signer"},
		"unlogged":        {func(f *packJSON) { f.Bundles = append(f.Bundles, p.release("2").Data) }, "no-log-entry"},
	} {
		t.Run(name, func(t *testing.T) {
			var file packJSON
			if err := json.Unmarshal(good, &file); err != nil {
				t.Fatal(err)
			}
			c.edit(&file)
			_, err := a.OpenPack(must(json.Marshal(file)))
			expectError(t, c.want, err)
		})
	}
}
