package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/rekor"
)

const (
	// packVersion is written only for a pack that says more than version 1 can.
	packVersion     = 2
	maxPackBundles  = 10_000
	maxPackReplaced = 100_000
	maxPrefixes     = 50_000 // for one tree
	// maxPackLeaves is the largest tree that a pack carries whole, in 512 KiB of leaf hashes.
	maxPackLeaves = 1 << 14
)

// packFile is a pack on disk. It bears no signature, as all that can admit a value has its own:
//
//	{"packVersion": 2, "made": "2027-01-01T09:00:00Z", "ofStore": true,
//	 "trees": [{"checkpoint": "log.example\n70000\n…", "prefixes": [{"size": 5, "root": "…", "proof": ["…"]}]}],
//	 "bundles": [{"dsseEnvelope": …}], "indexes": [{"bundle": …}], "refreshed": ["sha256:…"]}
type packFile struct {
	Version int            `json:"packVersion"`
	Trees   jsontext.Value `json:"trees"`
	Bundles jsontext.Value `json:"bundles"`
	Made    time.Time      `json:"made,omitzero"`

	// The rest needs version 2.
	OfStore   bool           `json:"ofStore,omitzero"`
	Unaudited bool           `json:"unaudited,omitzero"`
	Indexes   jsontext.Value `json:"indexes,omitzero"`
	Refreshed jsontext.Value `json:"refreshed,omitzero"`
	Replaced  jsontext.Value `json:"replaced,omitzero"`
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
	// Bundles are releases and revocations. Expired releases are left out, and so is what no import could take.
	Bundles []Document
	// OfStore says that the bundles are a store's. One that the policy refuses is then left out too.
	OfStore bool
	// Indexes are those of the repositories that the bundles came from. One that the policy refuses is left out.
	Indexes []PackedIndex
	// Refreshed are the payloads of those releases that have replaced others in the store, and Replaced those of the others.
	Refreshed, Replaced []string
	// Since are further log sizes at which the other side's store may stand. The sizes
	// of the bundles' checkpoints, and of earlier packs made with this state, need not be given.
	Since []uint64
}

// Pack audits the bundles and, if all pass, writes them to a file with the
// latest checkpoints and the proofs that [Auditor.OpenPack] needs. If there is
// no log to read, the pack has no checkpoint, and the report's result is [Skipped].
func (a *Auditor) Pack(ctx context.Context, path string, o PackOptions) (*Report, error) {
	if len(o.Bundles) > maxPackBundles {
		return nil, errTooManyBundles
	}
	releases := make([]Release, len(o.Bundles))
	for i, document := range o.Bundles {
		releases[i].Document = document
	}
	verdicts, err := a.verifyAll(releases)
	if err != nil {
		return nil, err
	}
	s, err := a.beginWithEveryLog(ctx, "pack")
	if errors.Is(err, errNoLog) && len(o.Bundles) > 0 {
		s, err = a.begin(ctx, a.newReport("pack"), nil)
	}
	if err != nil {
		return nil, err
	}
	defer s.unlock()

	c, err := s.fill(ctx, verdicts, o)
	if err != nil {
		return nil, err
	}
	if o.Indexes, err = s.packIndexes(o.Indexes, c); err != nil {
		return nil, err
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
	if err := writePack(path, trees, c.bundles, o); err != nil {
		return nil, err
	}
	if len(trees) == 0 {
		s.report.Result = Skipped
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

const packRemedy = "name fewer bundles, and make several packs"

var errTooManyBundles = fmt.Errorf("a pack may hold at most %d bundles; %s", maxPackBundles, packRemedy)

func writePack(path string, trees []packedTree, bundles []jsontext.Value, o PackOptions) error {
	if len(bundles) > maxPackBundles {
		return errTooManyBundles
	}
	var failure error
	marshal := func(v any) jsontext.Value {
		text, err := json.Marshal(v)
		failure = cmp.Or(failure, err)
		return text
	}
	file := packFile{Version: 1, Trees: marshal(trees), Bundles: marshal(bundles), Made: time.Now().UTC().Truncate(time.Second)}
	if len(o.Indexes)+len(o.Refreshed)+len(o.Replaced) > 0 || len(trees) == 0 {
		file.Version, file.OfStore, file.Unaudited = packVersion, o.OfStore, len(trees) == 0
		file.Indexes, file.Refreshed, file.Replaced = marshal(o.Indexes), marshal(o.Refreshed), marshal(lastOf(o.Replaced, maxPackReplaced))
	}
	data := marshal(file)
	if failure != nil {
		return failure
	}
	if _, _, err := parsePack(data); err != nil || len(data) >= input.MaxSize {
		return fmt.Errorf("the other side could not read the pack: %w; %s", cmp.Or(err, input.ErrTooLarge), packRemedy)
	}
	return atomicfile.Write(path, append(data, '\n'), 0o644)
}

// PackSizes returns the sizes of an earlier pack's checkpoints, for [PackOptions.Since].
func (a *Auditor) PackSizes(data []byte) (sizes []uint64, err error) {
	_, trees, err := parsePack(data)
	for _, t := range trees {
		c, err := a.openCheckpoint(t.Checkpoint)
		if err != nil {
			return nil, err
		}
		sizes = append(sizes, c.Size)
	}
	return sizes, err
}
