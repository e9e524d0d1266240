package audit

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

// A tree is a live log, or one shard of it, during a session.
type tree struct {
	source *source
	latest signed
	// seen is the state's checkpoint, or nil.
	seen *rekor.Checkpoint
	// head is the largest checkpoint so far. Every other that passed is a prefix of it.
	head    *rekor.Checkpoint
	history Step
	// lag is set if the latest checkpoint is stale, and witnessed if it has the cosignatures that the policy asks for.
	lag       lag
	witnessed time.Time
	// publishers are those that the audit is about, and that may use this log.
	publishers []*verify.Publisher
	// from is the index at which a search of the tree began, if that left entries out.
	from uint64

	failed, reported, packed bool
	evidenceDir              string
	evidence                 []string
}

func (t *tree) name() string { return t.latest.Origin + " at " + t.source.location }

func (t *tree) steps() []Step {
	return []Step{checkLatest.pass("size %d, signed by %s", t.latest.Size, t.latest.log.Name()), t.history}
}

func (t *tree) describe() Tree {
	described := Tree{
		Origin: t.latest.Origin, Location: t.source.location, Size: t.latest.Size, Root: t.latest.Root[:],
		Stale: t.stale(), Checkpoint: t.latest.Text, Witnessed: t.witnessed, From: t.from,
	}
	if t.seen != nil {
		described.LastSize = &t.seen.Size
	}
	return described
}

func (t *tree) checkHistory(ctx context.Context) Step {
	if t.seen == nil {
		// A checkpoint that the log cannot back would spoil every later audit.
		if _, err := t.prefix(ctx, t.head, t.head.Size); err != nil {
			return checkHistory.stop(err)
		}
		return checkHistory.skip("first sight of %s; later audits start from size %d", t.latest.Origin, t.latest.Size)
	}
	return t.growth(checkHistory, t.seen, t.admit(ctx, t.seen))
}

// growth describes the way from a checkpoint to the latest.
func (t *tree) growth(c check, from *rekor.Checkpoint, err error) Step {
	switch to := t.latest.Size; {
	case from.Size == to:
		return c.outcome(err, "both have size %d and the same root", to)
	case from.Size < to:
		return c.outcome(err, "the log grew from size %d to %d", from.Size, to)
	default:
		return c.outcome(err, "the latest checkpoint, of size %d, is a stale copy: the log still serves its tree of size %d, which extends it", to, from.Size)
	}
}

// admit checks that c and the head are of one history, and makes the larger the head.
//
// A c that is larger than the log's latest checkpoint means a cache or a rollback.
// Behind a cache the log still serves c's tree; after a rollback it cannot.
func (t *tree) admit(ctx context.Context, c *rekor.Checkpoint) error {
	older, newer := c, t.head
	if older.Size > newer.Size {
		older, newer = newer, older
	}
	if older.Size == newer.Size && older.Size > 0 && older.Root != newer.Root {
		return t.accuse(fork(c, t.head, rekor.Prefix{Size: newer.Size, Root: newer.Root[:]}))
	}
	prefix, err := t.prefix(ctx, newer, older.Size)
	switch {
	case newer != t.head && disowned(err):
		return t.accuse(rollback(c, t.latest.Checkpoint))
	case err != nil:
		return err
	case older.Size > 0 && !bytes.Equal(prefix.Root, older.Root[:]):
		return t.accuse(fork(c, t.head, prefix))
	}
	t.head = newer
	return nil
}

func (t *tree) prefix(ctx context.Context, c *rekor.Checkpoint, size uint64) (p rekor.Prefix, err error) {
	err = t.read(func(r rekor.Reader) error {
		p, err = r.Prefix(ctx, c, size)
		return err
	})
	return p, err
}

// read runs ask on the log, unless that has stopped answering. Any error keeps the state from advancing.
func (t *tree) read(ask func(rekor.Reader) error) error {
	err := t.source.silent
	if err == nil {
		err = ask(t.source.reader)
	}
	if fault.Status(err) == fault.StatusUnfinished && !errors.Is(err, fs.ErrNotExist) {
		t.source.silent = err
	}
	t.failed = t.failed || err != nil
	return err
}

// accuse saves evidence against the log, and returns the refusal that points to it.
func (t *tree) accuse(e *evidence) error {
	t.failed = true
	path, refusal := e.save(t.evidenceDir)
	if path != "" && !slices.Contains(t.evidence, path) {
		t.evidence = append(t.evidence, path)
	}
	return refusal
}
