package store

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

const (
	connectTimeout = 10 * time.Second
	maxConnections = 16
)

// beginPostgresWrite sets, for one transaction: how long to wait for the lock;
// that a replica which hangs while it holds the lock loses it; and that plans use
// the indexes, since one made for a nearly empty table would last through an
// import that fills it. Without JIT, the few scans that remain start at once.
var beginPostgresWrite = fmt.Sprintf(`SELECT set_config('lock_timeout', '%d', true),
	set_config('idle_in_transaction_session_timeout', '1min', true),
	set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true)`, maxWait.Milliseconds())

// lockSchema stands in for the row in meta while there is none. The number is "rvctl" in ASCII.
const lockSchema = `SELECT pg_advisory_xact_lock(491612501100)`

func isPostgres(location string) bool {
	return strings.HasPrefix(location, "postgres://") || strings.HasPrefix(location, "postgresql://")
}

// openPostgres also returns a label for messages. It does not connect yet.
func openPostgres(location string) (d database, label string, err error) {
	if label, err = withoutPassword(location); err != nil {
		return d, "", err
	}
	config, err := pgx.ParseConfig(location)
	if err != nil {
		// pgx hides passwords in its errors only as far as it can parse them.
		_, err = pgx.ParseConfig(label)
		return d, "", cmp.Or(err, fmt.Errorf("cannot read the URL of the store %s; percent-encode its password, and give that after all other parameters", label))
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, connectTimeout)
	db := stdlib.OpenDB(*config)
	db.SetMaxOpenConns(maxConnections)
	db.SetMaxIdleConns(maxConnections)
	return database{
		db: db, remote: true,
		listTables:     `SELECT tablename FROM pg_tables WHERE schemaname = current_schema()`,
		beginWrite:     []string{beginPostgresWrite},
		beginMigration: []string{beginPostgresWrite, lockSchema},
	}, label, nil
}

// withoutPassword drops the password, and the parameters from the first that
// could be one. It refuses a URL in which part of a password could pass for the
// host or the database, and so turn up in an error.
func withoutPassword(location string) (string, error) {
	scheme, rest, _ := strings.Cut(location, "://")
	if login, host, found := strings.Cut(rest, "@"); found {
		if strings.ContainsAny(login, "/?") || strings.Contains(host, "@") {
			return "", errors.New(`the store's URL is ambiguous; in a user, a password or a parameter, write "@" as %40, "/" as %2F and "?" as %3F`)
		}
		user, _, _ := strings.Cut(login, ":")
		rest = user + "@" + host
	}
	return scheme + "://" + regexp.MustCompile(`(?is)[?&][^=&]*(pass|%)[^=&]*=.*`).ReplaceAllString(rest, ""), nil
}

// isWrongDatabase reports whether the server refused the login, or the database,
// schema or privileges are not there: SQLSTATE classes 28, 3D, 3F and 42.
func isWrongDatabase(err error) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	return ok && slices.ContainsFunc([]string{"28", "3D", "3F", "42"}, func(class string) bool { return strings.HasPrefix(refusal.Code, class) })
}
