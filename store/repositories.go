package store

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
)

// A Source is a place that the store has been synced from. An import's [Visit] makes one.
type Source struct {
	Location string
	// Heard is when it last gave all that was asked of it, and Problem what was
	// wrong at the last try. Both are as [Store.NoteAttempt] was told.
	Heard   time.Time
	Problem string
	// Notes are those of the last [Visit]. Pruning and pinning clear them.
	Notes string
	// Repository is nil for a place that has served no index.
	Repository *Repository

	repositoryRow int64
}

// A Repository is what the store knows from the indexes of one repository, on whichever mirror.
type Repository struct {
	// ID is the id in its indexes, and Publisher is as in [Evidence].
	ID        string
	Publisher string
	// Sequence, Issued, Expires and Payload are those of the last index, and Bundle its key for [Store.Bundle].
	Sequence        int64
	Issued, Expires time.Time
	Payload, Bundle string
	// Complete says that the last index came with all that it lists.
	Complete bool
	// Revoked has each payload that an index has listed as revoked, in order.
	Revoked []string
	// Superseding has, by release id, the release below which the indexes have retired all versions.
	Superseding map[string]*Evidence

	id, publisherRow int64
	marks            []mark
	// freshUntil is the expiry of the last index that was complete.
	freshUntil time.Time
	// doubtful is set from when an index's signers leave the policy until a newer index has come.
	doubtful bool
}

// A mark is the last index that one signer signed. Numbers are kept by signer, so
// that a stolen key's jump ends with that key, and no other's number is forgotten.
type mark struct {
	Signer   member `json:"signer"`
	Sequence int64  `json:"sequence"`
	Payload  string `json:"payload"`
}

// repositoryState is the part of a row that is JSON.
type repositoryState struct {
	Marks       []mark           `json:"marks"`
	Revoked     []string         `json:"revoked"`
	Superseding map[string]int64 `json:"superseding"`
	Complete    bool             `json:"complete"`
	Doubtful    bool             `json:"doubtful"`
}

func (t *tx) loadRepositories() ([]*Repository, error) {
	if t.repositories != nil {
		return t.repositories, nil
	}
	publishers, err := t.loadPublishers()
	if err != nil {
		return nil, err
	}
	type row struct {
		Repository
		state []byte
	}
	rows, err := query(t, func(r *row) []any {
		return []any{&r.id, &r.ID, &r.publisherRow, &r.Sequence, (*micros)(&r.Issued), (*micros)(&r.Expires), (*micros)(&r.freshUntil), &r.Payload, &r.Bundle, &r.state}
	}, `SELECT id, `+repositoryColumns+` FROM repositories ORDER BY id`)
	if err != nil {
		return nil, err
	}
	t.repositories = []*Repository{}
	for _, row := range rows {
		var state repositoryState
		if err := input.JSON(row.state, &state); err != nil {
			return nil, t.store.damaged(err)
		}
		r := &row.Repository
		r.Publisher = publishers.rows[r.publisherRow].label()
		r.marks, r.Revoked, r.Superseding = state.Marks, state.Revoked, map[string]*Evidence{}
		r.Complete, r.doubtful = state.Complete, state.Doubtful
		for id, evidence := range state.Superseding {
			if r.Superseding[id], err = t.evidenceByID(evidence); err != nil {
				return nil, err
			}
		}
		t.repositories = append(t.repositories, r)
	}
	return t.repositories, nil
}

const repositoryColumns = `repository, publisher, sequence, issued, expires, fresh_until, payload, bundle, state`

func (t *tx) saveRepository(r *Repository) error {
	state := repositoryState{r.marks, r.Revoked, map[string]int64{}, r.Complete, r.doubtful}
	for id, e := range r.Superseding {
		state.Superseding[id] = e.id
	}
	text, err := json.Marshal(state, json.Deterministic(true))
	if err != nil {
		return err
	}
	return t.exec(`INSERT INTO repositories VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
		ON CONFLICT (id) DO UPDATE SET (`+repositoryColumns+`) = ($2, $3, $4, $5, $6, $7, $8, $9, $10)
		WHERE repositories.publisher <> $3 OR repositories.fresh_until <> $7 OR repositories.bundle <> $9 OR repositories.state <> $10`,
		r.id, r.ID, r.publisherRow, r.Sequence, toMicros(r.Issued), toMicros(r.Expires), toMicros(r.freshUntil), r.Payload, r.Bundle, string(text))
}

// Sources returns every place that the store has been synced from, by location.
func (s *Store) Sources(ctx context.Context) (sources []Source, err error) {
	err = s.read(ctx, func(t *tx) error {
		sources, err = t.sources(``)
		return err
	})
	return sources, err
}

func (t *tx) sources(where string, args ...any) ([]Source, error) {
	repositories, err := t.loadRepositories()
	if err != nil {
		return nil, err
	}
	sources, err := query(t, func(s *Source) []any {
		return []any{&s.Location, &s.repositoryRow, (*micros)(&s.Heard), &s.Problem, &s.Notes}
	}, `SELECT location, repository, heard, problem, notes FROM sources `+where, args...)
	for i, s := range sources {
		if at := slices.IndexFunc(repositories, func(r *Repository) bool { return r.id == s.repositoryRow }); at >= 0 {
			sources[i].Repository = repositories[at]
		}
	}
	slices.SortFunc(sources, func(a, b Source) int { return cmp.Compare(a.Location, b.Location) })
	return sources, err
}

// NoteAttempt records how a sync from a known source went, for [Store.Sources] to tell. heard says that the
// source gave all that was asked of it, and problem is empty if nothing was wrong. It does nothing for a
// location that no [Visit] has named. It changes no value, and so leaves the [Store.Revision].
func (s *Store) NoteAttempt(ctx context.Context, location string, heard bool, problem string) error {
	problem = strings.ToValidUTF8(strings.ReplaceAll(problem, "\x00", ""), "?")
	return s.transact(ctx, afterLock, s.beginWrite, func(t *tx) error {
		if heard {
			return t.exec(`UPDATE sources SET problem = $1, heard = $2 WHERE location = $3`, problem, toMicros(t.now), location)
		}
		return t.exec(`UPDATE sources SET problem = $1 WHERE location = $2`, problem, location)
	})
}

// ForgetSource stops waiting for a place. What its indexes have numbered, revoked and retired stays.
func (s *Store) ForgetSource(ctx context.Context, location string) error {
	return s.write(ctx, func(t *tx) error {
		deleted, err := query(t, column[string], `DELETE FROM sources WHERE location = $1 RETURNING location`, location)
		if err == nil && len(deleted) == 0 {
			return fault.Refuse("not-found", "the store was never synced from %s; `rvctl status` lists the places", location)
		}
		return err
	})
}
