package store

import (
	"database/sql"
	"time"

	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// completeVersion1 works out what format version 1 did not record: the kind of each
// value, and which signers of an unnamed publisher belong together.
func (t *tx) completeVersion1(unpinned func() *verify.Policy) error {
	t.now = t.now.UTC().Truncate(time.Microsecond)
	if err := t.fillKinds(); err != nil {
		return err
	}
	pins, err := t.pins()
	if err != nil {
		return err
	}
	if len(pins) == 0 && unpinned != nil {
		pins = []*Pin{{Policy: unpinned()}}
	}
	for _, pin := range pins { // also the earlier ones, which list keys that have since been dropped
		if err := t.adopt(pin.Policy); err != nil {
			return err
		}
	}
	events, err := t.applyRevocations()
	if err != nil {
		return err
	}
	return t.remember(events)
}

func (t *tx) fillKinds() error {
	type key struct{ payload, key string }
	measured := map[key]Record{}
	err := t.each(`SELECT content FROM bundles`, nil, func(rows *sql.Rows) error {
		var content []byte
		if err := rows.Scan(&content); err != nil {
			return t.store.damaged(err)
		}
		// A bundle that cannot be read is for a recheck to report.
		if bundle, err := manifest.ParseBundle(content); err == nil && bundle.PayloadType == manifest.ReleaseType {
			if m, err := manifest.Parse(bundle.Payload); err == nil {
				payload := bundle.Digest()
				for name := range m.Measurements {
					var r Record
					r.Kind, r.Form = kindOf(m, name)
					measured[key{payload, name}] = r
				}
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, table := range []string{"reference_values", "history"} {
		rows, err := query(t, func(r *Record) []any { return []any{&r.id, &r.payload, &r.Key} }, `SELECT id, payload, source_key FROM `+table)
		if err != nil {
			return err
		}
		for _, row := range rows {
			if r := measured[key{row.payload, row.Key}]; r.Kind != "" {
				if err := t.exec(`UPDATE `+table+` SET kind = $1, form = $2 WHERE id = $3`, r.Kind, r.Form, row.id); err != nil {
					return err
				}
			}
		}
	}
	return nil
}
