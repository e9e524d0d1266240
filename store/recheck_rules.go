package store

import (
	"database/sql"
	"slices"
)

// reportRelease reports an edit that is not about one value.
func (c *rechecker) reportRelease(e *Evidence, how string, mend func() error) {
	c.report(Record{Evidence: e}, edited(how), func(cause string) (Event, error) {
		return Event{Time: c.now, Action: Mended, Cause: cause, Evidence: e}, mend()
	})
}

// checkFloors wants each floor where its last refresh put it, or where a later
// refresh did, which may have been the same publisher's under another key.
func (c *rechecker) checkFloors(history []Event) error {
	type key struct {
		releaseID string
		publisher int64
	}
	checked, setSince := map[key]bool{}, map[[2]string]bool{}
	for _, event := range slices.Backward(history) {
		if event.Action != FloorSet {
			continue
		}
		id, set := event.Record.releaseID, floor{event.Evidence.publisherRow, event.Record.versionKey}
		setSince[[2]string{id, set.version}] = true
		if checked[key{id, set.publisher}] {
			continue
		}
		checked[key{id, set.publisher}] = true
		floors, err := c.floors(id, func(publisher int64) bool { return publisher == set.publisher })
		if err != nil {
			return err
		}
		if len(floors) == 0 || !setSince[[2]string{id, floors[0].version}] {
			c.reportRelease(event.Evidence, "the minimum version that this release set was removed or moved", func() error { return c.saveFloor(id, set) })
		}
	}
	return nil
}

// checkBars wants every payload barred that history shows revoked or replaced.
func (c *rechecker) checkBars(history []Event) error {
	type key struct {
		payload string
		bar
	}
	checked := map[key]bool{}
	for _, event := range history {
		payload, want := event.barred()
		if payload == "" || checked[key{payload, want}] {
			continue
		}
		checked[key{payload, want}] = true
		bars, err := c.bars(payload, func(publisher int64) bool { return publisher == want.publisher })
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(bars, func(b bar) bool { return b.state == want.state }) {
			c.reportRelease(&Evidence{id: event.Evidence.id, Payload: payload},
				"the store no longer refuses this payload, which was "+string(want.state), func() error { return c.saveBar(event) })
		}
	}
	return nil
}

// checkBundles wants every bundle to be the bytes that were imported. For one behind
// no live value that is all, since it changes nothing whether today's policy trusts it.
func (c *rechecker) checkBundles(history []Event) error {
	byBundle := map[string]*Evidence{}
	for _, event := range history {
		byBundle[event.Evidence.Bundle] = event.Evidence
	}
	return c.each(`SELECT digest, content FROM bundles`, nil, func(rows *sql.Rows) error {
		var digest string
		var content []byte
		if err := rows.Scan(&digest, &content); err != nil {
			return c.store.damaged(err)
		}
		if e := byBundle[digest]; e != nil && digestOf(content) != digest {
			c.reportRelease(e, "the stored bundle is not the one that was imported", func() error {
				return c.exec(`DELETE FROM bundles WHERE digest = $1`, digest)
			})
		}
		return nil
	})
}
