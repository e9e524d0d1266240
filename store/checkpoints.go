package store

import (
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/verify"
)

// A Pack brings log checkpoints to an import, as audit.Pack does.
type Pack interface {
	// Policy is the one under which the checkpoints were verified.
	Policy() *verify.Policy
	// Advance is given the text of the store's checkpoints, and returns those to
	// hold from now on, each in place of any with its origin. Its error ends the import.
	Advance(held []string) (next []string, err error)
}

// advance runs in the import's transaction, so no two packs can pass against the same checkpoint.
func (t *tx) advance(pinned *Pin, packs []Pack) error {
	for _, pack := range packs {
		if err := pinned.Allows(pack.Policy(), verify.Options{}); err != nil { // a pack may hold no bundle at all
			return err
		}
		held, err := query(t, column[string], `SELECT content FROM checkpoints ORDER BY origin`)
		if err != nil {
			return err
		}
		next, err := pack.Advance(held)
		if err != nil {
			return err
		}
		for _, text := range next {
			if err := t.exec(`INSERT INTO checkpoints VALUES ($1, $2) ON CONFLICT (origin) DO UPDATE SET content = excluded.content`, rekorapi.Origin(text), text); err != nil {
				return err
			}
		}
	}
	return nil
}

// skipIfPassed turns the refusal of an optional change that the store has moved beyond into an event.
func (im *importer) skipIfPassed(change Change, refusal error) error {
	reason := fault.Reason(refusal)
	if passed := reason == "revoked" || reason == "rollback" || reason == "conflict" && change.Listed; !change.Optional || !passed {
		return refusal
	}
	release := change.Selection.Release()
	evidence := &Evidence{ReleaseID: release.ID, Version: release.Version, Payload: change.Selection.Source().Digest()}
	im.skipped = append(im.skipped, Event{Time: im.now, Action: Skipped, Cause: refusal.Error(), Reason: reason, Evidence: evidence})
	return nil
}
