package store

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/rvctl/rvctl/verify"
)

// never is the FreshUntil of what was at no time fresh. The zero time would read as "for ever".
var never = time.Unix(1, 0).UTC()

func (t *tx) requiringFresh() ([]int64, error) {
	return query(t, column[int64], `SELECT publisher FROM fresh_publishers`)
}

// setFresh records a publisher's requireFresh, so that it holds for readers who have no policy.
// Publishers that a shared signer has made one have it if any of them does.
func (t *tx) setFresh(publisher *verify.Publisher, policy *verify.Policy) error {
	rule, rows, hasOwners := publisher.Rule(), t.publishers.same(publisher), len(policy.Owners()) > 0
	rule.RequireFresh = slices.ContainsFunc(policy.Publishers(), func(other *verify.Publisher) bool {
		return other.Rule().RequireFresh && maps.Equal(t.publishers.same(other), rows)
	})
	have, err := t.requiringFresh()
	have = slices.DeleteFunc(have, func(row int64) bool { return !rows[row] })
	switch couldBeFlags := rule.Name == "" && len(rule.Repositories) == 0 && !hasOwners; {
	case err != nil || len(rows) == 0:
		return err
	case rule.RequireFresh && len(have) == 0:
		return t.exec(`INSERT INTO fresh_publishers VALUES ($1)`, slices.Min(slices.Collect(maps.Keys(rows))))
	case rule.RequireFresh || couldBeFlags: // --key cannot say it, and so must not lift it
		return nil
	}
	for _, row := range have {
		if err := t.exec(`DELETE FROM fresh_publishers WHERE publisher = $1`, row); err != nil {
			return err
		}
	}
	return nil
}

// markFresh sets FreshUntil, and has the values expire that are past it. One frozen
// repository is enough, as it could be hiding a revocation of any of the publisher's releases.
func (t *tx) markFresh(records []Record) error {
	requiring, err := t.requiringFresh()
	if err != nil || len(requiring) == 0 {
		return err
	}
	if _, err := t.loadPublishers(); err != nil {
		return err
	}
	type followed struct {
		publisher  int64
		freshUntil time.Time
	}
	rows, err := query(t, func(f *followed) []any { return []any{&f.publisher, (*micros)(&f.freshUntil)} },
		`SELECT publisher, fresh_until FROM repositories WHERE id IN (SELECT repository FROM sources) ORDER BY fresh_until DESC`)
	earliest, until := map[int64]time.Time{}, map[int64]time.Time{}
	for _, row := range rows {
		earliest[t.publishers.firstRow(row.publisher)] = row.freshUntil
	}
	for _, row := range requiring {
		publisher := t.publishers.firstRow(row)
		until[publisher] = cmp.Or(earliest[publisher], never)
	}
	for i, r := range records {
		if records[i].FreshUntil = until[r.Evidence.PublisherID]; r.State == Live && !t.now.Before(records[i].LiveUntil()) {
			records[i].State = Expired
		}
	}
	return err
}
