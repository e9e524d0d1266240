package store

import (
	"cmp"
	"context"

	"github.com/rvctl/rvctl/internal/fault"
)

// Delete withdraws every value of a name, whoever published it. Unlike a
// revocation it bars nothing, and [Resolve] then leaves the name out.
func (s *Store) Delete(ctx context.Context, name string) ([]Event, error) {
	return s.delete(ctx, "name", name, fault.Refuse("no-value", "the store has no value named %q", name))
}

// DeleteRelease is [Store.Delete] for every value of every version of a release id.
// The release then has no say in which guests are affirmed.
func (s *Store) DeleteRelease(ctx context.Context, id string) ([]Event, error) {
	none := fault.Refuse("no-value", "the store has no release with the id %q; `rvctl values list --all` shows the releases", id)
	if id == "" {
		return nil, none
	}
	return s.delete(ctx, "release_id", id, none)
}

func (s *Store) delete(ctx context.Context, field, text string, ifNone error) (events []Event, err error) {
	err = s.write(ctx, func(t *tx) error {
		records, err := t.records(`WHERE `+field+` = $1 AND withdrawn <> $2`, text, string(Deleted))
		if err != nil || len(records) == 0 {
			return cmp.Or(err, ifNone)
		}
		events = make([]Event, len(records))
		for i, record := range records {
			if events[i], err = t.withdraw(record, Deleted, "values delete", record.Evidence); err != nil {
				return err
			}
		}
		return t.remember(events)
	})
	return events, err
}
