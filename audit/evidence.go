package audit

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/rekor"
)

const (
	evidenceVersion = 1
	maxEvidenceSize = 4 << 20 // two checkpoints and a proof

	kindFork     = "fork"
	kindRollback = "rollback"
)

// evidence is two checkpoints that one log signed, and should not have:
//
//	{"evidenceVersion": 1, "kind": "fork", "known": "log.example\n5\n…", "served": "log.example\n9\n…",
//	 "prefix": {"size": 5, "root": "…", "proof": ["…"]}}
type evidence struct {
	Version int    `json:"evidenceVersion"`
	Kind    string `json:"kind"`
	// Known is from the state or a bundle, and Served is what the log gave later.
	Known  string `json:"known"`
	Served string `json:"served"`
	// Prefix, for a fork, proves what the larger tree was at the size of the smaller.
	Prefix rekor.Prefix `json:"prefix,omitzero"`

	summary string
}

func fork(known, served *rekor.Checkpoint, prefix rekor.Prefix) *evidence {
	return &evidence{evidenceVersion, kindFork, known.Text, served.Text, prefix,
		fmt.Sprintf("%s has forked: its checkpoints of size %d and %d are of different histories", known.Origin, known.Size, served.Size)}
}

func rollback(known, served *rekor.Checkpoint) *evidence {
	summary := fmt.Sprintf("%s was rolled back: it signed size %d, and now has size %d and cannot show the larger tree", known.Origin, known.Size, served.Size)
	if !known.SameTree(served) {
		summary = fmt.Sprintf("the log has dropped its shard %s, of size %d", known.Origin, known.Size)
	}
	return &evidence{Version: evidenceVersion, Kind: kindRollback, Known: known.Text, Served: served.Text, summary: summary}
}

// save returns the file, if it could be written, and the refusal. The file is named
// after the known checkpoint, so a log that goes on lying does not fill the disk.
func (e *evidence) save(dir string) (path string, refusal error) {
	sum := sha256.Sum256([]byte(e.Known))
	path = filepath.Join(dir, fmt.Sprintf("%s-%x.json", e.Kind, sum[:6]))
	if err := writeJSON(path, e, atomicfile.Create); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", fault.Refuse(e.Kind, "%s; the evidence could not be saved (%v), so keep these checkpoints:\n%s\n%s", e.summary, err, e.Known, e.Served)
	}
	flags := "--trusted-root FILE"
	if e.Kind == kindRollback {
		flags += " --rekor-url URL"
	}
	return path, fault.Refuse(e.Kind, "%s; anyone can check that with `rvctl audit evidence %s %s`", e.summary, path, flags)
}

func parseEvidence(data []byte) (*evidence, error) {
	if len(data) > maxEvidenceSize {
		return nil, fmt.Errorf("is larger than the limit of %d MiB for evidence", maxEvidenceSize>>20)
	}
	text, err := input.Text(data)
	if err != nil {
		return nil, err
	}
	var e evidence
	switch err := input.JSON(text, &e); {
	case err != nil:
		return nil, err
	case e.Version != 0 && e.Version != evidenceVersion:
		return nil, errVersion("evidence", e.Version, evidenceVersion)
	case e.Version == 0 || e.Kind != kindFork && e.Kind != kindRollback:
		return nil, errors.New("is not the evidence of a fork or a rollback that `rvctl audit` writes")
	}
	return &e, nil
}

var (
	checkBothSigned = check{"checkpoints", "one trusted log signed both checkpoints"}
	checkForked     = check{"fork", "no one history holds both"}
	checkShrank     = check{"rollback", "the log no longer holds the earlier tree"}
)

// Evidence checks a file that an audit wrote on a fork or a rollback. The report
// passes if the evidence holds. It neither reads nor changes the state.
//
// A fork is proved by the file alone. A rollback is not, since checkpoints do not
// say which came later: it is confirmed only by asking the log at Locations.
func (a *Auditor) Evidence(ctx context.Context, file Document) (*Report, error) {
	e, err := parseEvidence(file.Data)
	if err != nil {
		return nil, input.FileError(file.Name, err)
	}
	verdict := map[string]check{kindFork: checkForked, kindRollback: checkShrank}[e.Kind]
	report, name := a.newReport("evidence"), fmt.Sprintf("the %s in %s", e.Kind, file.Name)
	known, served, err := a.openBoth(e)
	if err != nil {
		report.add(name, "", checkBothSigned.stop(err), verdict.skip("the checkpoints are not trusted"))
		return report, nil
	}
	step := checkFork(known.Checkpoint, served.Checkpoint, e.Prefix)
	if e.Kind == kindRollback {
		step = a.checkRollback(ctx, known, served)
	}
	report.add(name, "", checkBothSigned.pass("%s at size %d, and %s at size %d", known.Origin, known.Size, served.Origin, served.Size), step)
	return report, nil
}

func (a *Auditor) openBoth(e *evidence) (known, served signed, err error) {
	if known, err = a.openCheckpoint(e.Known); err != nil {
		return known, served, err
	}
	if served, err = a.openCheckpoint(e.Served); err == nil && !known.sameLog(served) {
		err = errBadEvidence("two different logs signed them")
	}
	return known, served, err
}

func errBadEvidence(why string) error {
	return fault.Refuse("bad-evidence", "the evidence does not hold: %s", why)
}

func checkFork(older, newer *rekor.Checkpoint, prefix rekor.Prefix) Step {
	if older.Size > newer.Size {
		older, newer = newer, older
	}
	switch {
	case !older.SameTree(newer):
		return checkForked.stop(errBadEvidence("the checkpoints are of different shards"))
	case older.Size == 0 || prefix.Size != older.Size || !newer.StartsWith(prefix):
		return checkForked.stop(errBadEvidence("its proof does not lead from the size of the smaller checkpoint to the larger one"))
	case bytes.Equal(prefix.Root, older.Root[:]):
		return checkForked.stop(errBadEvidence("the checkpoints are consistent"))
	}
	return checkForked.pass("the log has forked: it signed the root %.8x for size %d, but its tree of size %d has %.8x there",
		older.Root, older.Size, newer.Size, prefix.Root)
}

func (a *Auditor) checkRollback(ctx context.Context, known, served signed) Step {
	if known.Size == 0 || known.sameTree(served) && served.Size >= known.Size {
		return checkShrank.stop(errBadEvidence("the later checkpoint is not the smaller"))
	}
	for _, location := range a.Locations {
		switch asked, held, err := a.stillHolds(ctx, location, known); {
		case err != nil:
			return checkShrank.stop(err)
		case held:
			return checkShrank.stop(errBadEvidence("the log serves the earlier tree now"))
		case asked:
			return checkShrank.pass("the log signed a tree of size %d, and does not serve it now", known.Size)
		}
	}
	return checkShrank.stop(errors.New("checkpoints carry no time, so only the live log can confirm a rollback; name it with --rekor-url"))
}

// stillHolds asks whether the log at a location serves the tree of known, if it is that log at all.
func (a *Auditor) stillHolds(ctx context.Context, location string, known signed) (asked, held bool, err error) {
	reader, err := rekor.OpenReader(ctx, location, a.Trace)
	if err != nil {
		return false, false, err
	}
	var latest []signed
	for _, text := range reader.Checkpoints() {
		c, err := a.openCheckpoint(text)
		if err != nil {
			return false, false, err
		}
		latest = append(latest, c)
	}
	i := slices.IndexFunc(latest, known.sameTree)
	if i < 0 {
		_, _, gone := missingShard([]signed{known}, latest)
		return gone, false, nil
	}
	if latest[i].Size >= known.Size {
		prefix, err := reader.Prefix(ctx, latest[i].Checkpoint, known.Size)
		return true, bytes.Equal(prefix.Root, known.Root[:]), err
	}
	if _, err = reader.Prefix(ctx, known.Checkpoint, known.Size); disowned(err) {
		return true, false, nil
	}
	return true, true, err
}

// disowned reports whether a log, asked for a tree, has answered without it.
func disowned(err error) bool { return errors.Is(err, fs.ErrNotExist) || fault.Reason(err) != "" }
