package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// migrations[n] takes a store from format version n to n+1. A released one is
// never edited. The SQL is the part that SQLite and PostgreSQL share; times are
// microseconds since 1970.
var migrations = []string{`
CREATE TABLE meta (format_version BIGINT NOT NULL, revision BIGINT NOT NULL);
INSERT INTO meta VALUES (0, 0);

-- A publisher as one import saw it. Rows that share a name or a signer are one publisher.
CREATE TABLE publishers (id BIGINT PRIMARY KEY, name TEXT NOT NULL, signers TEXT NOT NULL);

CREATE TABLE bundles (digest TEXT PRIMARY KEY, content TEXT NOT NULL);

-- What verifying a bundle showed. Unsigned values have publisher 0.
CREATE TABLE evidence (
	id BIGINT PRIMARY KEY, bundle TEXT NOT NULL, payload TEXT NOT NULL,
	release_id TEXT NOT NULL, release_version TEXT NOT NULL,
	publisher BIGINT NOT NULL, signers TEXT NOT NULL, insecure TEXT NOT NULL
);

-- One value of one release under one name. Some columns repeat the evidence, for the indexes.
CREATE TABLE reference_values (
	id BIGINT PRIMARY KEY, name TEXT NOT NULL, source_key TEXT NOT NULL,
	value TEXT NOT NULL, algorithm TEXT NOT NULL, bare BOOLEAN NOT NULL,
	payload TEXT NOT NULL, release_id TEXT NOT NULL, version_key TEXT NOT NULL,
	evidence BIGINT NOT NULL, expires BIGINT NOT NULL, withdrawn TEXT NOT NULL
);
CREATE INDEX values_by_name ON reference_values (name, withdrawn, version_key);
CREATE INDEX values_by_payload ON reference_values (payload, name);
CREATE INDEX values_by_release ON reference_values (release_id, withdrawn, version_key, payload);

-- A value's row as each change left it, with the change's own cause and evidence.
CREATE TABLE history (
	id BIGINT PRIMARY KEY, changed BIGINT NOT NULL, action TEXT NOT NULL, cause TEXT NOT NULL, cause_evidence BIGINT NOT NULL,
	value_id BIGINT NOT NULL, name TEXT NOT NULL, source_key TEXT NOT NULL,
	value TEXT NOT NULL, algorithm TEXT NOT NULL, bare BOOLEAN NOT NULL,
	payload TEXT NOT NULL, release_id TEXT NOT NULL, version_key TEXT NOT NULL,
	evidence BIGINT NOT NULL, expires BIGINT NOT NULL, withdrawn TEXT NOT NULL
);

CREATE TABLE floors (
	release_id TEXT NOT NULL, publisher BIGINT NOT NULL, version TEXT NOT NULL,
	PRIMARY KEY (release_id, publisher)
);

-- Payloads that were revoked, or that had no version and were replaced.
CREATE TABLE barred (
	payload TEXT NOT NULL, publisher BIGINT NOT NULL, state TEXT NOT NULL, reason TEXT NOT NULL, evidence BIGINT NOT NULL,
	PRIMARY KEY (payload, publisher, state)
);

CREATE TABLE policies (
	id BIGINT PRIMARY KEY, changed BIGINT NOT NULL, digest TEXT NOT NULL, content TEXT NOT NULL,
	signature TEXT NOT NULL
);

CREATE TABLE attestation_policies (id TEXT PRIMARY KEY, changed BIGINT NOT NULL, content TEXT NOT NULL);

CREATE TABLE checkpoints (origin TEXT PRIMARY KEY, content TEXT NOT NULL)
`, `
-- The kind of a measurement, and the form that its parameter "as" gave it.
ALTER TABLE reference_values ADD COLUMN kind TEXT NOT NULL DEFAULT '';
ALTER TABLE reference_values ADD COLUMN form TEXT NOT NULL DEFAULT '';
ALTER TABLE history ADD COLUMN kind TEXT NOT NULL DEFAULT '';
ALTER TABLE history ADD COLUMN form TEXT NOT NULL DEFAULT '';
CREATE INDEX values_by_kind ON reference_values (kind);
CREATE INDEX evidence_by_payload ON evidence (payload);

-- The group that the trust policy last gave a publisher, under one of its rows.
CREATE TABLE publisher_groups (publisher BIGINT PRIMARY KEY, name TEXT NOT NULL)
`, `
-- The last index of each repository, whose bundle is in bundles. state is JSON.
CREATE TABLE repositories (
	id BIGINT PRIMARY KEY, repository TEXT NOT NULL, publisher BIGINT NOT NULL,
	sequence BIGINT NOT NULL, issued BIGINT NOT NULL, expires BIGINT NOT NULL, fresh_until BIGINT NOT NULL,
	payload TEXT NOT NULL, bundle TEXT NOT NULL, state TEXT NOT NULL
);

-- The places that the store is synced from. repository is 0 for one with no index.
CREATE TABLE sources (location TEXT PRIMARY KEY, repository BIGINT NOT NULL, heard BIGINT NOT NULL, problem TEXT NOT NULL, notes TEXT NOT NULL);

-- The publishers to whom the trust policy last gave requireFresh, each under one of its rows.
CREATE TABLE fresh_publishers (publisher BIGINT PRIMARY KEY);

CREATE INDEX values_by_pattern ON reference_values (name) WHERE ` + mayFitPattern + `
`, `
-- The evidence of the guests that have attested, for a few minutes. token is a digest.
CREATE TABLE sessions (
	nonce TEXT PRIMARY KEY, token TEXT NOT NULL, tee TEXT NOT NULL, request TEXT NOT NULL,
	ends BIGINT NOT NULL, kept_until BIGINT NOT NULL
);
CREATE INDEX sessions_by_token ON sessions (token);
CREATE INDEX sessions_by_age ON sessions (kept_until)
`}

// mayFitPattern holds for every name that package names knows by a pattern. A query uses
// the index only if it repeats this very text, so another text needs a migration.
const mayFitPattern = `(lower(name) LIKE '%pcr%' OR name LIKE 'psa%.%')`

// dataTables are all tables but meta, and sessions, which no copy needs.
var dataTables = []string{
	"publishers", "bundles", "evidence", "reference_values", "history", "floors", "barred",
	"policies", "attestation_policies", "checkpoints", "publisher_groups", "repositories", "sources", "fresh_publishers",
}

// migrate brings the store to the newest format, in one transaction.
func (s *Store) migrate(ctx context.Context, o Options) error {
	var version int
	err := s.read(ctx, func(t *tx) (err error) {
		version, err = t.formatVersion()
		return err
	})
	switch {
	case err != nil || version == len(migrations):
		return err
	case version == 0 && o.NoCreate:
		return errAbsent
	}
	return s.transact(ctx, afterLock, s.beginMigration, func(t *tx) error {
		version, err := t.formatVersion() // again: another process may have been first
		if err != nil || version == len(migrations) {
			return err
		}
		for statement := range strings.SplitSeq(strings.Join(migrations[version:], ";"), ";") {
			if err := t.exec(statement); err != nil {
				return err
			}
		}
		if version == 1 {
			if err := t.completeVersion1(o.Policy); err != nil {
				return err
			}
		}
		return t.exec(`UPDATE meta SET format_version = $1`, len(migrations))
	})
}

// formatVersion is 0 for an empty database.
func (t *tx) formatVersion() (int, error) {
	tables, err := query(t, column[string], t.store.listTables)
	switch {
	case err != nil || len(tables) == 0:
		return 0, err
	case !slices.Contains(tables, "meta"):
		return 0, fmt.Errorf("%s is another program's database, not a store; choose another with --store", t.store.label)
	}
	m, err := t.meta(readMeta)
	return m.version, err
}

type meta struct {
	version  int
	revision int64
}

const readMeta = `SELECT format_version, revision FROM meta`

// meta runs a statement that gives the table's one row. It checks the version
// each time, since a newer replica may have migrated a store that is open here.
func (t *tx) meta(statement string) (meta, error) {
	rows, err := query(t, func(m *meta) []any { return []any{&m.version, &m.revision} }, statement)
	switch {
	case err != nil:
		return meta{}, err
	case len(rows) != 1 || rows[0].version < 1:
		return meta{}, t.store.damaged(errors.New("it has no format version"))
	case rows[0].version > len(migrations):
		return meta{}, fmt.Errorf("the store %s has format version %d, and this rvctl reads up to %d; upgrade rvctl", t.store.label, rows[0].version, len(migrations))
	}
	return rows[0], nil
}
