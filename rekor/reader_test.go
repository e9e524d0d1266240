package rekor_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/merkle/testonly"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/logtest"
	"github.com/rvctl/rvctl/rekor"
)

// openLatest returns a reader of a location, and its last shard's checkpoint.
func openLatest(t *testing.T, log *logtest.Log, location string) (rekor.Reader, *rekor.Checkpoint) {
	t.Helper()
	r, err := rekor.OpenReader(t.Context(), location, nil)
	if err != nil {
		t.Fatal(err)
	}
	c, err := log.Trusted.OpenCheckpoint(r.Checkpoints()[len(r.Checkpoints())-1])
	if err != nil {
		t.Fatal(err)
	}
	return r, c
}

// The expected roots and proofs come from the reference tree of another library.
func TestReadersGiveTheReferenceProofs(t *testing.T) {
	const size = 600
	tiled, firstShard := logtest.New(t).Grow(size), logtest.NewV1(t).Add([]byte("old"), []byte("older"))
	v1 := firstShard.Shard(2).Grow(size)
	reference := testonly.New(rfc6962.DefaultHasher)
	for i := range int64(size) {
		reference.AppendData(tiled.Body(i))
	}
	for name, c := range map[string]struct {
		log      *logtest.Log
		location string
	}{
		"folder": {tiled, tiled.Dir}, "URL": {tiled, logtest.Serve(tiled).URL}, "v1": {v1, logtest.ServeV1(firstShard, v1).URL},
	} {
		t.Run(name, func(t *testing.T) {
			r, latest := openLatest(t, c.log, c.location)
			c.log.Grow(c.log.Size() + 3) // what the log adds meanwhile must not matter
			for reference.Size() < latest.Size {
				reference.AppendData(tiled.Body(int64(reference.Size())))
			}
			for _, n := range []uint64{0, 1, 2, 3, 4, 6, 255, 256, 257, 512, latest.Size - 1, latest.Size} {
				got, err := r.Prefix(t.Context(), latest, n)
				want, _ := reference.ConsistencyProof(n, latest.Size)
				if err != nil || !bytes.Equal(got.Root, reference.HashAt(n)) || !slices.EqualFunc(got.Proof, want, bytes.Equal) || !latest.StartsWith(got) {
					t.Errorf("prefix of size %d: %x, %v", n, got, err)
				}
				body, err := r.Body(t.Context(), latest, n)
				if n < latest.Size && string(body) != fmt.Sprint("entry ", n) || (err == nil) != (n < latest.Size) {
					t.Errorf("leaf %d: %q, %v", n, body, err)
				}
			}
		})
	}
}

func TestStartsWithRefusesHashesOfOtherLengths(t *testing.T) {
	log := logtest.New(t).Grow(4)
	r, latest := openLatest(t, log, log.Dir)
	p, err := r.Prefix(t.Context(), latest, 3) // the proof is leaf 2, leaf 3, and the root of the first two
	if err != nil {
		t.Fatal(err)
	}
	p.Proof[0], p.Proof[1] = p.Proof[0][:31], slices.Concat(p.Proof[0][31:], p.Proof[1])
	p.Root = rfc6962.DefaultHasher.HashChildren(p.Proof[2], p.Proof[0])
	if latest.StartsWith(p) {
		t.Error("a byte moved between two hashes proves a root that the tree never had")
	}
}

func findAll(t *testing.T, r rekor.Reader, c *rekor.Checkpoint, from uint64) (indexes []uint64, err error) {
	t.Helper()
	query := rekor.Query{From: from, Match: func(body []byte) bool { return bytes.HasSuffix(body, []byte("000")) }}
	err = r.Find(t.Context(), c, query, func(batch []rekor.Leaf, next uint64) error {
		for _, leaf := range batch {
			if indexes = append(indexes, leaf.Index); leaf.Index >= next || string(leaf.Body) != fmt.Sprint("entry ", leaf.Index) {
				t.Errorf("leaf %d is %q, in a batch that ends at %d", leaf.Index, leaf.Body, next)
			}
		}
		return nil
	})
	return indexes, err
}

func TestFindGoesInOrderFromAnyLeaf(t *testing.T) {
	log := logtest.New(t).Grow(20_001)
	r, latest := openLatest(t, log, log.Dir)
	for from, want := range map[uint64]int{0: 20, 1000: 20, 1001: 19, 20_000: 1, 20_001: 0} {
		if got, err := findAll(t, r, latest, from); err != nil || len(got) != want || !slices.IsSorted(got) {
			t.Errorf("from %d: %v, %v", from, got, err)
		}
	}
}

func TestAQueryWithoutMatchFindsEveryLeaf(t *testing.T) {
	log := logtest.New(t).Grow(300)
	r, latest := openLatest(t, log, log.Dir)
	found := 0
	err := r.Find(t.Context(), latest, rekor.Query{From: 10}, func(batch []rekor.Leaf, _ uint64) error {
		found += len(batch)
		return nil
	})
	if err != nil || found != 290 {
		t.Errorf("found %d leaves: %v", found, err)
	}
}

func TestFullTilesStandInForDeletedPartialOnes(t *testing.T) {
	log := logtest.New(t).Grow(1001)
	r, old := openLatest(t, log, logtest.Serve(log).URL)
	log.Grow(1100)
	for _, partial := range []string{"tile/0/003.p", "tile/entries/003.p"} {
		if err := os.RemoveAll(filepath.Join(log.Dir, partial)); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := findAll(t, r, old, 0); err != nil || !slices.Equal(got, []uint64{1000}) {
		t.Errorf("found %v, %v", got, err)
	}
}

func TestTilesAreFetchedOnce(t *testing.T) {
	log := logtest.New(t).Grow(1000)
	server := logtest.Serve(log)
	r, latest := openLatest(t, log, server.URL)
	for leaf := range uint64(1000) {
		if _, err := r.Body(t.Context(), latest, leaf); err != nil {
			t.Fatal(err)
		}
	}
	if got := server.Requests("/tile/"); len(got) != 6 { // four of entries, and the two at the tree's edge
		t.Errorf("fetched %v", got)
	}
}

func TestAMissingTileIsNoLie(t *testing.T) {
	log := logtest.New(t).Grow(5)
	server := logtest.Serve(log)
	r, latest := openLatest(t, log, server.URL)
	server.SetTamper(func(string, int, []byte) (int, []byte) { return http.StatusNotFound, nil })
	if _, err := r.Prefix(t.Context(), latest, 2); !errors.Is(err, fs.ErrNotExist) || fault.Status(err) != fault.StatusUnfinished {
		t.Errorf("got %v", err)
	}
	if _, err := rekor.OpenReader(t.Context(), server.URL, nil); fault.Status(err) != fault.StatusUnfinished || !strings.Contains(err.Error(), "neither") {
		t.Errorf("with no checkpoint: %v", err)
	}
}

// FuzzReplies damages one reply of either kind of server. What the reader still returns must be true.
func FuzzReplies(f *testing.F) {
	tiled, v1 := logtest.New(f).Grow(7), logtest.NewV1(f).Grow(7)
	servers := map[*logtest.Log]*logtest.Server{tiled: logtest.Serve(tiled), v1: logtest.ServeV1(v1)}
	for reply := range uint8(5) {
		for _, seed := range []string{"", "\x00\x00\xff\xff", `{"hashes":["00"]}`, `{"inactiveShards":[{}]}`, `{"body":"eA=="}`} {
			f.Add(reply, []byte(seed))
		}
	}
	f.Fuzz(func(t *testing.T, reply uint8, data []byte) {
		for log, server := range servers {
			var n uint8
			server.SetTamper(func(_ string, status int, body []byte) (int, []byte) {
				if n++; n == reply+1 {
					return status, data
				}
				return status, body
			})
			r, err := rekor.OpenReader(t.Context(), server.URL, nil)
			if err != nil {
				continue
			}
			latest, _ := log.Trusted.OpenCheckpoint(log.Checkpoint(7))
			earlier, _ := log.Trusted.OpenCheckpoint(log.Checkpoint(3))
			if p, err := r.Prefix(t.Context(), latest, 3); err == nil && !bytes.Equal(p.Root, earlier.Root[:]) {
				t.Errorf("a wrong prefix: %x", p)
			}
			if body, err := r.Body(t.Context(), latest, 2); err == nil && string(body) != "entry 2" {
				t.Errorf("a wrong body: %q", body)
			}
		}
	})
}
