package audit

import (
	"context"
	"fmt"
	"slices"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/rekor"
)

const (
	packVersion    = 1
	maxPackBundles = 10_000
	maxPrefixes    = 50_000 // for one tree
	// maxPackLeaves is the largest tree that a pack carries whole, in 512 KiB of leaf hashes.
	maxPackLeaves = 1 << 14
)

// packFile is a pack on disk. It bears no signature, as all that it holds has its own:
//
//	{"packVersion": 1,
//	 "trees": [{"checkpoint": "log.example\n70000\n…", "prefixes": [{"size": 5, "root": "…", "proof": ["…"]}]}],
//	 "bundles": [{"dsseEnvelope": …}]}
type packFile struct {
	Version int            `json:"packVersion"`
	Trees   jsontext.Value `json:"trees"`
	Bundles jsontext.Value `json:"bundles"`
}

// A packedTree is a checkpoint with the means to tie earlier ones to it.
type packedTree struct {
	Checkpoint string `json:"checkpoint"`
	// Leaves are all the leaf hashes of a small tree, from which any proof follows.
	Leaves []byte `json:"leaves,omitzero"`
	// Prefixes are the proofs of a larger tree, for the sizes that may be needed.
	Prefixes jsontext.Value `json:"prefixes,omitzero"`
}

// PackOptions say what goes into a pack.
type PackOptions struct {
	// Bundles are releases and revocations. Expired releases are left out.
	Bundles []Document
	// Since are further log sizes at which the other side's store may stand. The sizes
	// of the bundles' checkpoints, and of earlier packs made with this state, need not be given.
	Since []uint64
}

// Pack audits the bundles and, if all pass, writes them to a file with the
// latest checkpoints and the proofs that [Auditor.OpenPack] needs.
func (a *Auditor) Pack(ctx context.Context, path string, o PackOptions) (*Report, error) {
	releases := make([]Release, len(o.Bundles))
	for i, document := range o.Bundles {
		releases[i].Document = document
	}
	verdicts, err := a.verifyAll(releases)
	if err != nil {
		return nil, err
	}
	s, err := a.beginWithEveryLog(ctx, "pack")
	if err != nil {
		return nil, err
	}
	defer s.unlock()

	var bundles []jsontext.Value
	packed := map[string]bool{}
	for _, v := range verdicts {
		if fault.Reason(v.refusal) == "expired" {
			s.report.leaveOut(v.Name, checkValue.skip("left out: %v", v.refusal))
			continue
		}
		var text []byte
		if v.refusal == nil {
			if text, err = v.verified.Bundle().Marshal(); err != nil {
				return nil, err
			}
		}
		if text == nil || !packed[string(text)] {
			s.auditRelease(ctx, v, true)
			bundles, packed[string(text)] = append(bundles, text), true
		}
	}
	var trees []packedTree
	for _, t := range s.trees() {
		one, step := s.packTree(ctx, t, s.sizesFor(t, verdicts, o.Since))
		s.report.add(t.name(), "", append(t.steps(), step)...)
		trees, t.packed, t.reported = append(trees, one), true, true
	}
	if s.describeLogs(); s.report.Err() != nil {
		return s.report, ctx.Err()
	}
	if err := writePack(path, trees, bundles); err != nil {
		return nil, err
	}
	return s.report, s.advance()
}

// sizesFor returns the sizes of t at which the other side may hold a checkpoint.
func (s *session) sizesFor(t *tree, verdicts []verdict, since []uint64) []uint64 {
	sizes := slices.Clone(since)
	if i := s.state.index(t.seen); i >= 0 {
		sizes = append(sizes, s.state.records[i].Packed...)
	}
	for _, v := range verdicts {
		if v.refusal != nil {
			continue
		}
		// Not only the entries that counted here: another policy may count others.
		for _, entry := range v.verified.Bundle().Entries() {
			if c, err := t.latest.log.OpenCheckpoint(entry.GetInclusionProof().GetCheckpoint().GetEnvelope()); err == nil && c.SameTree(t.head) {
				sizes = append(sizes, c.Size)
			}
		}
	}
	slices.Sort(sizes)
	return slices.DeleteFunc(slices.Compact(sizes), func(size uint64) bool { return size == 0 || size >= t.head.Size })
}

var checkProofs = check{"proofs", "the pack ties earlier checkpoints to the latest"}

func (s *session) packTree(ctx context.Context, t *tree, sizes []uint64) (packedTree, Step) {
	packed := packedTree{Checkpoint: t.head.Text}
	if t.failed {
		return packed, checkProofs.skip("an earlier step did not pass")
	}
	if err := s.Policy.CheckWitnesses(t.head); err != nil { // the head may be from the state, and older than the policy
		return packed, checkProofs.stop(err)
	}
	if t.head.Version() == 2 && t.head.Size <= maxPackLeaves {
		err := t.read(func(r rekor.Reader) error {
			return r.Find(ctx, t.head, rekor.Query{Match: func([]byte) bool { return true }}, func(batch []rekor.Leaf, _ uint64) error {
				for _, leaf := range batch {
					hash := tlog.RecordHash(leaf.Body)
					packed.Leaves = append(packed.Leaves, hash[:]...)
				}
				return nil
			})
		})
		return packed, checkProofs.outcome(err, "from every size up to %d", t.head.Size)
	}
	prefixes := make([]rekor.Prefix, len(sizes))
	var err error
	for i, size := range sizes {
		if prefixes[i], err = t.prefix(ctx, t.head, size); err != nil {
			return packed, checkProofs.stop(err)
		}
	}
	packed.Prefixes, err = json.Marshal(prefixes)
	return packed, checkProofs.outcome(err, "from %s to %d", printable.Count(len(sizes), "earlier size"), t.head.Size)
}

func writePack(path string, trees []packedTree, bundles []jsontext.Value) (err error) {
	const remedy = "name fewer bundles, and make several packs"
	if len(bundles) > maxPackBundles {
		return fmt.Errorf("a pack may hold at most %d bundles; %s", maxPackBundles, remedy)
	}
	file := packFile{Version: packVersion}
	if file.Trees, err = json.Marshal(trees); err != nil {
		return err
	}
	if file.Bundles, err = json.Marshal(bundles); err != nil {
		return err
	}
	data, err := json.Marshal(file)
	if err != nil {
		return err
	}
	if len(data) >= input.MaxSize {
		return fmt.Errorf("the pack would be %w; %s", input.ErrTooLarge, remedy)
	}
	return atomicfile.Write(path, append(data, '\n'), 0o644)
}

// PackSizes returns the sizes of an earlier pack's checkpoints, for [PackOptions.Since].
func (a *Auditor) PackSizes(data []byte) (sizes []uint64, err error) {
	trees, _, err := parsePack(data)
	for _, t := range trees {
		c, err := a.openCheckpoint(t.Checkpoint)
		if err != nil {
			return nil, err
		}
		sizes = append(sizes, c.Size)
	}
	return sizes, err
}
