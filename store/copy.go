package store

import (
	"context"
	"database/sql"
	"fmt"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
)

// Copied counts the main things that [Store.CopyTo] copied.
type Copied struct {
	// Values includes those that are not live, and Events is the length of the history.
	Values, Bundles, Events int
}

// CopyTo copies all that s holds at one moment into a store that holds nothing,
// or else copies nothing. It verifies nothing: [Store.Recheck] does.
func (s *Store) CopyTo(ctx context.Context, target *Store) (Copied, error) {
	rows := map[string]int{}
	err := target.write(ctx, func(to *tx) error {
		for _, table := range dataTables {
			some, err := query(to, column[int], `SELECT 1 FROM `+table+` LIMIT 1`)
			if err != nil {
				return err
			}
			if len(some) > 0 {
				return fault.Refuse("not-empty", "the store %s is not empty; copy into a new file or database", target)
			}
		}
		// Not s.read, whose second attempt would write the same rows again.
		return s.attempt(ctx, snapshot, nil, func(from *tx) (err error) {
			for _, table := range dataTables {
				if rows[table], err = copyTable(from, to, table); err != nil {
					return err
				}
			}
			return nil
		})
	})
	if err != nil {
		return Copied{}, err
	}
	return Copied{Values: rows["reference_values"], Bundles: rows["bundles"], Events: rows["history"]}, nil
}

func copyTable(from, to *tx, table string) (count int, err error) {
	var insert string
	var columns []*sql.ColumnType
	err = from.each(`SELECT * FROM `+table, nil, func(rows *sql.Rows) error {
		if count++; count == 1 {
			if columns, err = rows.ColumnTypes(); err != nil {
				return from.store.fail(err)
			}
			insert = insertInto(table, len(columns))
		}
		cells := make([]any, len(columns))
		for i, c := range columns {
			cells[i] = newCell(c.DatabaseTypeName())
		}
		if err := rows.Scan(cells...); err != nil {
			return from.store.damaged(err)
		}
		return to.exec(insert, cells...)
	})
	return count, err
}

// newCell goes by the column's type, since SQLite gives a number for a boolean.
func newCell(columnType string) any {
	switch columnType {
	case "TEXT":
		return new(string)
	case "BOOL", "BOOLEAN":
		return new(bool)
	}
	return new(int64)
}

func insertInto(table string, columns int) string {
	marks := make([]string, columns)
	for i := range marks {
		marks[i] = fmt.Sprintf("$%d", i+1)
	}
	return `INSERT INTO ` + table + ` VALUES (` + strings.Join(marks, ", ") + `)`
}
