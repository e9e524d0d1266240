package audit

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/versions"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

// A Pack is a pack whose checkpoints, proofs and bundles have all been checked.
// What remains is [Pack.Advance], against what the receiver already holds.
type Pack struct {
	// Bundles has the revocations first, and then the releases from the lowest version up.
	Bundles []*verify.Verified
	// Expired are the releases that were left out because their time is over.
	Expired []ExpiredRelease
	// Distrusted are the revocations that were left out, as the policy no longer has their signer or log. They are not verified.
	Distrusted []manifest.Revocation

	// The rest is not verified: it is the word of whoever made or carried the pack.
	// Made is when it was written, and the others are as in [PackOptions].
	Made                time.Time
	OfStore             bool
	Indexes             []PackedIndex
	Refreshed, Replaced []string

	auditor *Auditor
	trees   []*openTree
}

// An ExpiredRelease is one that verified in all else.
type ExpiredRelease struct {
	manifest.Release
	// Digest is the payload's.
	Digest string
}

// An openTree is a pack's checkpoint with its proofs, which are known to lead to it.
type openTree struct {
	signed
	hashes   []tlog.Hash // in tlog's order, if the pack has the whole tree
	prefixes map[uint64]rekor.Prefix
}

// IsPack reports whether data claims to be a pack, of any version.
func IsPack(data []byte) bool {
	var file struct {
		Version jsontext.Value `json:"packVersion"`
	}
	text, err := input.Text(data)
	return err == nil && input.JSON(text, &file) == nil && file.Version != nil
}

func readPack(data []byte) (*packFile, error) {
	if len(data) > input.MaxSize {
		return nil, input.ErrTooLarge
	}
	text, err := input.Text(data)
	if err != nil {
		return nil, err
	}
	var file packFile
	switch err := input.JSON(text, &file); {
	case err != nil:
		return nil, err
	case file.Version < 1:
		return nil, errors.New("is not a pack from `rvctl audit pack`")
	case file.Version > packVersion:
		return nil, fmt.Errorf("is a pack of version %d, and this rvctl reads up to %d; upgrade rvctl", file.Version, packVersion)
	}
	return &file, nil
}

func parsePack(data []byte) (*packFile, []packedTree, error) {
	file, err := readPack(data)
	if err != nil {
		return nil, nil, err
	}
	trees, err := boundedList[packedTree](file.Trees, maxTrees, "trees")
	if err == nil && len(trees) == 0 && !file.Unaudited {
		err = errBadPack("it has no checkpoint")
	}
	return file, trees, err
}

func errBadPack(format string, args ...any) error {
	return fault.Refuse("bad-pack", "the pack was altered: %s", fmt.Sprintf(format, args...))
}

// OpenPack checks a pack under the Auditor's policy. It opens no connection and
// leaves the state alone, but saves the evidence of a fork beside StateFile.
func (a *Auditor) OpenPack(data []byte) (*Pack, error) {
	if a.Policy == nil {
		return nil, errors.New("a pack can be checked only under a trust policy; use --trust or --key")
	}
	file, trees, err := parsePack(data)
	if err != nil {
		return nil, err
	}
	bundles, bundlesErr := boundedList[jsontext.Value](file.Bundles, maxPackBundles, "bundles")
	indexes, indexesErr := boundedList[PackedIndex](file.Indexes, maxTrees, "indexes")
	refreshed, refreshedErr := boundedList[string](file.Refreshed, maxPackBundles, "refreshed releases")
	replaced, replacedErr := boundedList[string](file.Replaced, maxPackReplaced, "replaced releases")
	if err := cmp.Or(bundlesErr, indexesErr, refreshedErr, replacedErr); err != nil {
		return nil, err
	}
	p := &Pack{auditor: a, Made: file.Made, OfStore: file.OfStore, Indexes: indexes, Refreshed: refreshed, Replaced: replaced}
	for _, packed := range trees {
		t, err := a.openTree(packed)
		if err != nil {
			return nil, err
		}
		if p.treeOf(t.signed) != nil {
			return nil, errBadPack("it has two checkpoints of %s", t.Origin)
		}
		p.trees = append(p.trees, t)
	}
	for i, text := range bundles {
		if err := p.add(text); err != nil {
			return nil, fmt.Errorf("bundle %d of the pack: %w", i+1, err)
		}
	}
	slices.SortStableFunc(p.Bundles, func(x, y *verify.Verified) int {
		return cmp.Or(cmp.Compare(rank(x), rank(y)), versions.Compare(x.Release().Version, y.Release().Version))
	})
	return p, nil
}

func rank(v *verify.Verified) int {
	if v.Revocation() != nil {
		return 0
	}
	return 1
}

func (a *Auditor) openTree(packed packedTree) (_ *openTree, err error) {
	t := &openTree{prefixes: map[uint64]rekor.Prefix{}}
	if t.signed, err = a.openLatest(packed.Checkpoint); err != nil {
		return nil, err
	}
	prefixes, err := boundedList[rekor.Prefix](packed.Prefixes, maxPrefixes, "proofs")
	if err != nil {
		return nil, err
	}
	for _, prefix := range prefixes {
		if !t.StartsWith(prefix) {
			return nil, errBadPack("its proof from size %d does not lead to the checkpoint of %s", prefix.Size, t.Origin)
		}
		t.prefixes[prefix.Size] = prefix
	}
	if len(packed.Leaves) > 0 && !t.setLeaves(packed.Leaves) {
		return nil, errBadPack("its leaf hashes are not those of the checkpoint of %s", t.Origin)
	}
	return t, nil
}

func (t *openTree) setLeaves(leaves []byte) bool {
	if t.Size > maxPackLeaves || uint64(len(leaves)) != t.Size*tlog.HashSize {
		return false
	}
	for n := range int64(t.Size) {
		more, err := tlog.StoredHashesForRecordHash(n, tlog.Hash(leaves[n*tlog.HashSize:]), t)
		if t.hashes = append(t.hashes, more...); err != nil {
			return false
		}
	}
	root, err := tlog.TreeHash(int64(t.Size), t)
	return err == nil && root == t.Root
}

// ReadHashes implements tlog.HashReader.
func (t *openTree) ReadHashes(indexes []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(indexes))
	for i, index := range indexes {
		hashes[i] = t.hashes[index]
	}
	return hashes, nil
}

// prefix returns the tree as it was at a size from 1 to its own, if the pack can show that.
func (t *openTree) prefix(size uint64) (p rekor.Prefix, ok bool) {
	if size == t.Size {
		return rekor.Prefix{Size: size, Root: t.Root[:]}, true
	}
	if t.hashes == nil {
		p, ok = t.prefixes[size]
		return p, ok
	}
	root, rootErr := tlog.TreeHash(int64(size), t)
	proof, proofErr := tlog.ProveTree(int64(t.Size), int64(size), t)
	p = rekor.Prefix{Size: size, Root: root[:]}
	for _, hash := range proof {
		p.Proof = append(p.Proof, hash[:])
	}
	return p, rootErr == nil && proofErr == nil
}

// treeOf goes by the origin too, as a store keeps one checkpoint for each.
func (p *Pack) treeOf(c signed) *openTree {
	for _, t := range p.trees {
		if t.Origin == c.Origin || t.sameTree(c) {
			return t
		}
	}
	return nil
}

func (p *Pack) add(text []byte) error {
	b, err := manifest.ParseBundle(text)
	if err != nil {
		return err
	}
	v, err := p.auditor.Policy.Verify(b, verify.Options{At: p.auditor.At})
	switch reason := fault.Reason(err); {
	case reason == "expired": // the last thing that Verify looks at
		m, err := manifest.Parse(b.Payload)
		if err == nil {
			p.Expired = append(p.Expired, ExpiredRelease{m.Release, b.Digest()})
		}
		return err
	case b.PayloadType == manifest.RevocationType && slices.Contains([]string{"untrusted-signer", "unknown-log", "log-key-validity"}, reason):
		r, err := manifest.ParseRevocation(b.Payload)
		if err == nil {
			p.Distrusted = append(p.Distrusted, *r)
		}
		return err
	case err != nil:
		return err
	}
	for _, logged := range loggedEntries(v) {
		_, inclusion := logged.Proof()
		c := signed{inclusion.Checkpoint, inclusion.Log}
		t := p.treeOf(c)
		if t == nil && (len(p.trees) == 0 || v.Revocation() != nil) {
			continue
		} else if t == nil {
			return fault.Refuse("missing-proof", "the pack has no checkpoint of %s, which logged it; make the pack with a --rekor-url for that log", c.Origin)
		}
		if err := p.extends(t, c, "the bundle"); err != nil {
			return err
		}
	}
	p.Bundles = append(p.Bundles, v)
	return nil
}

// extends checks that the pack's checkpoint is c, or has grown from it.
func (p *Pack) extends(t *openTree, c signed, holder string) error {
	if err := checkOrigins([]signed{c}, t.signed); err != nil {
		return err
	}
	if c.Size > t.Size {
		return fault.Refuse("stale-pack", "the pack has %s at size %d, and is older than %s, which has it at size %d; bring a newer pack", c.Origin, t.Size, holder, c.Size)
	}
	if c.Size == 0 {
		return nil
	}
	prefix, ok := t.prefix(c.Size)
	if !ok {
		return fault.Refuse("missing-proof", "%s has %s at size %d, and the pack has no proof from there; make it again with `rvctl audit pack --since %d`",
			holder, c.Origin, c.Size, c.Size)
	}
	if !bytes.Equal(prefix.Root, c.Root[:]) {
		_, refusal := fork(c.Checkpoint, t.Checkpoint, prefix).save(filepath.Dir(p.auditor.StateFile))
		return refusal
	}
	return nil
}

// Policy returns the policy under which the pack was checked.
func (p *Pack) Policy() *verify.Policy { return p.auditor.Policy }

// Checkpoints returns the pack's checkpoints.
func (p *Pack) Checkpoints() []*rekor.Checkpoint {
	checkpoints := make([]*rekor.Checkpoint, len(p.trees))
	for i, t := range p.trees {
		checkpoints[i] = t.Checkpoint
	}
	return checkpoints
}

// Advance takes the checkpoints that a store holds, and returns those that it should
// hold from now on for the pack's logs. It refuses a pack that is older, or of another history.
func (p *Pack) Advance(held []string) (next []string, err error) {
	if len(p.trees) == 0 {
		return nil, p.checkUnaudited(held)
	}
	latest := make([]signed, len(p.trees))
	for i, t := range p.trees {
		latest[i], next = t.signed, append(next, t.Text)
	}
	known, err := p.auditor.recall(held, latest)
	if err != nil {
		return nil, fmt.Errorf("the store: %w", err)
	}
	for _, c := range known {
		if t := p.treeOf(c); t != nil {
			if err := p.extends(t, c, "the store"); err != nil {
				return nil, err
			}
		}
	}
	if gone, _, found := missingShard(known, latest); found {
		return nil, fault.Refuse("stale-pack", "the pack lacks the shard %s, which the store knows; bring a newer pack", gone.Origin)
	}
	return next, nil
}

// checkUnaudited keeps a store that follows a log's checkpoints from being handed that log's releases without one.
func (p *Pack) checkUnaudited(held []string) error {
	for _, v := range p.Bundles {
		for _, logged := range loggedEntries(v) {
			_, inclusion := logged.Proof()
			origin := inclusion.Checkpoint.Origin
			if v.Revocation() == nil && slices.ContainsFunc(held, func(text string) bool { return rekorapi.Origin(text) == origin }) {
				return fault.Refuse("missing-proof", "earlier packs had a checkpoint of %s, and this one has none; make it with a --rekor-url for that log", origin)
			}
		}
	}
	return nil
}
