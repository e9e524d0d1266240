package store

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/go-json-experiment/json"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// Evidence is what verifying a bundle showed when it was imported.
type Evidence struct {
	// ReleaseID and Version are empty where the payload signs none.
	ReleaseID, Version string
	// Payload is the payload's digest, and Bundle the key for [Store.Bundle].
	Payload, Bundle string
	// Publisher is the name in the trust policy, or else the first signer.
	Publisher string
	// PublisherID is the same in all that one call returns of a publisher, whatever
	// names and keys it has had. It is 0 for unsigned values.
	PublisherID int64
	// Group is the publisher's group, as the last trust policy to list it said.
	Group   string
	Signers []verify.Attestation
	// Insecure is set if a weaker mode let the bundle in.
	Insecure verify.Insecure

	id, publisherRow int64
	unsaved          *manifest.Bundle
}

// Release returns the id and version, or else the start of the payload's digest.
func (e *Evidence) Release() string {
	if e.ReleaseID == "" {
		return fmt.Sprintf("%.19s", e.Payload)
	}
	return manifest.Release{ID: e.ReleaseID, Version: e.Version}.String()
}

type evidenceRow struct {
	Evidence
	signersJSON []byte
}

func (e *evidenceRow) fields() []any {
	return []any{&e.id, &e.Bundle, &e.Payload, &e.ReleaseID, &e.Version, &e.publisherRow, &e.signersJSON, &e.Insecure}
}

// loadEvidence reads the rows that where selects into t.evidence.
func (t *tx) loadEvidence(where string, args ...any) error {
	all, err := t.loadPublishers()
	if err != nil {
		return err
	}
	rows, err := query(t, (*evidenceRow).fields,
		`SELECT id, bundle, payload, release_id, release_version, publisher, signers, insecure FROM evidence `+where, args...)
	if err != nil {
		return err
	}
	for _, row := range rows {
		if input.JSON(row.signersJSON, &row.Signers) != nil {
			row.Signers = nil // for Recheck to report
		}
		all.identify(&row.Evidence)
		t.evidence[row.id] = &row.Evidence
	}
	return nil
}

// evidenceByID gives empty evidence for a row that is gone, which Recheck then reports.
func (t *tx) evidenceByID(id int64) (*Evidence, error) {
	if t.evidence[id] == nil {
		t.evidence[id] = &Evidence{id: id}
		if err := t.loadEvidence(`WHERE id = $1`, id); err != nil {
			return nil, err
		}
	}
	return t.evidence[id], nil
}

// lastEvidence returns the newest evidence of a payload from a publisher's row, or nil.
func (t *tx) lastEvidence(payload string, publisher int64) (*Evidence, error) {
	ids, err := query(t, column[int64], `SELECT id FROM evidence WHERE payload = $1 AND publisher = $2`, payload, publisher)
	if len(ids) == 0 {
		return nil, err
	}
	return t.evidenceByID(slices.Max(ids))
}

// saveEvidence stores e and its bundle, unless that has been done.
func (t *tx) saveEvidence(e *Evidence) error {
	if e.unsaved == nil {
		return nil
	}
	content, err := e.unsaved.Marshal()
	if err != nil {
		return err
	}
	if _, err := manifest.ParseBundle(content); err != nil { // a later recheck would withdraw its values
		return fmt.Errorf("the bundle cannot be kept in a form that can be checked again: %w", err)
	}
	signers, err := json.Marshal(e.Signers)
	if err != nil {
		return err
	}
	if e.id, err = t.nextID("evidence"); err != nil {
		return err
	}
	e.Bundle, e.unsaved, t.evidence[e.id] = digestOf(content), nil, e
	if err := t.saveBundle(content); err != nil {
		return err
	}
	return t.exec(`INSERT INTO evidence VALUES ($1, $2, $3, $4, $5, $6, $7, $8)`,
		e.id, e.Bundle, e.Payload, e.ReleaseID, e.Version, e.publisherRow, string(signers), string(e.Insecure))
}

func (t *tx) saveBundle(content []byte) error {
	return t.exec(`INSERT INTO bundles VALUES ($1, $2) ON CONFLICT (digest) DO UPDATE SET content = excluded.content`, digestOf(content), string(content))
}

func digestOf(content []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(content)) }

// Bundle returns a stored bundle by its [Evidence.Bundle].
func (s *Store) Bundle(ctx context.Context, digest string) (content []byte, err error) {
	err = s.read(ctx, func(t *tx) error {
		if content, err = t.bundle(digest); err == nil && content == nil {
			return fmt.Errorf("the store has no bundle %s", digest)
		}
		return err
	})
	return content, err
}

func (t *tx) bundle(digest string) ([]byte, error) {
	contents, err := query(t, column[[]byte], `SELECT content FROM bundles WHERE digest = $1`, digest)
	if len(contents) == 0 {
		return nil, err
	}
	return contents[0], err
}

// Bundles returns the key of every stored bundle, revocations and withdrawn
// releases included, in the order of their import.
func (s *Store) Bundles(ctx context.Context) (digests []string, err error) {
	err = s.read(ctx, func(t *tx) error {
		digests, err = query(t, column[string], `SELECT bundle FROM evidence GROUP BY bundle ORDER BY MIN(id)`)
		return err
	})
	return digests, err
}
