package store

import (
	"context"
	"slices"
	"time"
)

// An Action is what an [Event] did.
type Action string

// The actions on a value.
const (
	Added     Action = "added"
	Renewed   Action = "renewed"   // its expiry moved on
	Reproved  Action = "reproved"  // a bundle with another signer or log stands behind it now
	Withdrawn Action = "withdrawn" // the record's State says why
	Unchanged Action = "unchanged" // only in the result of an import, never in history
)

// The actions on a release, whose events have no record.
const (
	FloorSet       Action = "floor" // a refresh set a minimum version
	RevocationKept Action = "revocation"
	Mended         Action = "mended" // a recheck undid an edit to its minimum version, revocation or bundle
)

// Skipped is the action for an optional change that was left out, and the event's
// Cause says why. Like [Unchanged], it is never in history.
const Skipped Action = "skipped"

// An Event is one change to the store.
type Event struct {
	Time   time.Time
	Action Action
	// Cause says what asked for the change, such as "refresh" or a revocation's reason.
	Cause string
	// Reason says why a change was [Skipped]: "revoked", "rollback" or "conflict".
	Reason string
	// Evidence is the bundle that caused the change, or else the value's own.
	Evidence *Evidence
	// Record is the value as the change left it.
	Record Record
}

// remember appends events to the history.
func (t *tx) remember(events []Event) error {
	for _, e := range events {
		if e.Action == Unchanged {
			continue
		}
		id, err := t.nextID("history")
		if err != nil {
			return err
		}
		if err := t.exec(`INSERT INTO history VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19)`,
			append([]any{id, toMicros(e.Time), string(e.Action), e.Cause, e.Evidence.id}, e.Record.arguments()...)...); err != nil {
			return err
		}
	}
	return nil
}

// History returns the changes to a name, or all changes if name is empty, oldest first.
func (s *Store) History(ctx context.Context, name string) (events []Event, err error) {
	err = s.read(ctx, func(t *tx) error {
		if name == "" {
			events, err = t.events(``)
		} else {
			events, err = t.events(`WHERE name = $1`, name)
		}
		return err
	})
	return events, err
}

func (t *tx) events(where string, args ...any) ([]Event, error) {
	type row struct {
		Event
		evidenceID int64
	}
	rows, err := query(t, func(r *row) []any {
		return append([]any{(*micros)(&r.Time), &r.Action, &r.Cause, &r.evidenceID}, r.Record.fields()...)
	}, `SELECT changed, action, cause, cause_evidence, value_id, `+recordColumns+` FROM history `+where+` ORDER BY id`, args...)
	if err != nil {
		return nil, err
	}
	events := make([]Event, len(rows))
	for i, r := range rows {
		if r.Evidence, err = t.evidenceByID(r.evidenceID); err != nil {
			return nil, err
		}
		if r.Record.id != 0 {
			if err := t.complete(&r.Record, r.Time); err != nil {
				return nil, err
			}
		}
		events[i] = r.Event
	}
	return events, nil
}

// recordsAsOf returns each value as the last change up to a time left it.
func (t *tx) recordsAsOf(until time.Time) (records []Record, err error) {
	events, err := t.events(`WHERE changed <= $1`, until.UnixMicro())
	for _, event := range lastChanges(events) {
		event.Record.State = event.Record.stateAt(t.now)
		records = append(records, event.Record)
	}
	slices.SortFunc(records, compareRecords)
	return records, err
}

// lastChanges returns each value's last event, by the value's id.
func lastChanges(events []Event) map[int64]Event {
	last := map[int64]Event{}
	for _, event := range events {
		if event.Record.id != 0 {
			last[event.Record.id] = event
		}
	}
	return last
}
