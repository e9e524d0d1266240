package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/rekor"
)

const saveScanEvery = 2 * time.Second

var (
	checkSearch    = check{"search", "every entry was examined"}
	checkExplained = check{"explained", "all that the signers logged is known"}
)

// A scanner searches one tree.
type scanner struct {
	*tree
	*watchlist
	known    *knowledge
	progress func(done, total uint64)
	offset   uint64 // of the shard's first leaf
	// scan is nil if the log's history is in doubt.
	scan *scan
	// startsNow says that this audit has put the start at the log's end.
	startsNow bool
}

func (sc *scanner) run(ctx context.Context) (steps []Step, uses []Use) {
	if sc.scan == nil {
		return []Step{checkSearch.skip("the log's history is in doubt"), checkExplained.skip("nothing was searched")}, nil
	}
	// Even if a known checkpoint does not fit, what the log does show is worth searching.
	steps = sc.known.admitTo(ctx, sc.tree)
	search := sc.search(ctx)
	for i := range sc.scan.Uses { // earlier findings too are judged by what is known today
		sc.known.explain(&sc.scan.Uses[i])
		sc.scan.Uses[i].DigestOf = digestOf(sc.scan.Uses[i])
	}
	if sc.startsNow && sc.scan.First > 0 && search.Status == Pass { // else a job that loses its state would pass for ever
		search = checkSearch.stop(fault.Unfinished(errors.New("the start is now set at the log's end, so nothing was searched; later runs with this state file go on from there")))
	}
	verdict := sc.verdict(search)
	if sc.scan.First > 0 {
		sc.from = sc.offset + sc.scan.First
		search.Claim = fmt.Sprintf("every entry from index %d on was examined", sc.from)
		verdict.Claim = fmt.Sprintf("all that the signers logged from index %d on is known", sc.from)
	}
	return append(steps, search, verdict), sc.scan.Uses
}

func (sc *scanner) search(ctx context.Context) Step {
	if sc.scan.under != nil {
		if err := sc.admit(ctx, sc.scan.under); err != nil {
			return checkSearch.stop(err)
		}
	}
	resumed := sc.scan.Next
	sc.scan.Checkpoint = sc.head.Text
	err := sc.find(ctx)
	if sc.scan.Next > resumed || sc.scan.under == nil {
		err = cmp.Or(err, sc.scan.write())
	}
	if err == nil {
		err = sc.checkMet()
	}
	if earlier := resumed - sc.scan.First; earlier > 0 {
		return checkSearch.outcome(err, "read %s, after %d in earlier scans", printable.Count(sc.scan.Next-resumed, "new entry"), earlier)
	}
	return checkSearch.outcome(err, "read %s", printable.Count(sc.scan.Next-resumed, "entry"))
}

func (sc *scanner) find(ctx context.Context) error {
	saved := time.Now()
	return sc.read(func(r rekor.Reader) error {
		return r.Find(ctx, sc.head, rekor.Query{From: sc.scan.Next, Match: sc.matches}, func(batch []rekor.Leaf, next uint64) error {
			for _, leaf := range batch {
				use, _ := sc.use(leaf.Body)
				use.Origin, use.Index = sc.head.Origin, sc.offset+leaf.Index
				sc.known.explain(&use)
				sc.scan.add(use)
			}
			if sc.scan.Next = next; sc.progress != nil {
				sc.progress(next-sc.scan.First, sc.head.Size-sc.scan.First)
			}
			if time.Since(saved) < saveScanEvery {
				return nil
			}
			saved = time.Now()
			return sc.scan.write()
		})
	})
}

// verdict fails on what was found, even if the search broke off.
func (sc *scanner) verdict(search Step) Step {
	unexplained, total := sc.scan.UnlistedUnexplained, sc.scan.Unlisted+sc.scan.UnlistedUnexplained+len(sc.scan.Uses)
	for _, use := range sc.scan.Uses {
		if use.Unexplained() {
			unexplained++
		}
	}
	found := printable.Count(total, "entry")
	if total > len(sc.scan.Uses) {
		found += fmt.Sprintf(" (%d are listed; --rescan judges the others again)", len(sc.scan.Uses))
	}
	switch {
	case unexplained > 0:
		return checkExplained.stop(fault.Refuse("unexplained-entry", "the signers have %s in %s, of which %d cannot be matched to a known release, revocation, index or statement; "+
			"name the publisher's repository or the missing bundles with --known, or treat the key as stolen", found, sc.head.Origin, unexplained))
	case search.err != nil:
		return checkExplained.skip("the search did not finish")
	}
	return checkExplained.pass("found %s, and none is unexplained", found)
}
