package site

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
)

// A Table is one part of a status for people. Its first row has the headings.
type Table struct {
	Title string
	Rows  [][]string
	// Note says what the rows leave out.
	Note string
}

// Tables lays a status out, the same for a terminal and a page. Each has at most so many rows below its headings.
func (s *Status) Tables(most int) (tables []Table) {
	add := func(title string, headings []string, rows [][]string, notes ...string) {
		if len(rows) > most {
			rows, notes = rows[:most], append([]string{fmt.Sprintf("%d more", len(rows)-most)}, notes...)
		}
		table := Table{Title: title}
		if len(rows) > 0 {
			table.Rows = append([][]string{headings}, rows...)
		}
		if len(notes) > 0 {
			table.Note = "Not shown: " + strings.Join(notes, ", ") + "."
		}
		if len(rows)+len(notes) > 0 {
			tables = append(tables, table)
		}
	}
	live, withdrawn := s.releaseRows()
	add("Live releases", []string{"Release", "Publisher", "Values", "Live until"}, live, withdrawn...)

	var revoked, floors [][]string
	for _, r := range slices.Backward(s.Revocations) {
		revoked = append(revoked, []string{nameOf(r.Release, r.Revokes), r.Publisher, r.Reason})
	}
	add("Revocations", []string{"Revoked", "Publisher", "Reason"}, revoked)
	for _, f := range s.Floors {
		floors = append(floors, []string{f.Release.String(), f.Publisher, f.SetBy})
	}
	add("Minimum versions", []string{"Minimum version", "Publisher", "Set by"}, floors)
	add("Last heard from", []string{"Source", "Publisher", "Heard", "State"}, s.sourceRows())
	return tables
}

// releaseRows has the live releases, those that end first at the top, and counts the others.
func (s *Status) releaseRows() (rows [][]string, others []string) {
	counts := map[store.State]int{}
	byExpiry := slices.SortedStableFunc(slices.Values(s.Releases), func(a, b ReleaseStatus) int {
		return a.Expires.Truncate(24 * time.Hour).Compare(b.Expires.Truncate(24 * time.Hour))
	})
	for _, r := range byExpiry {
		publisher := r.Publisher
		if r.Insecure != "" {
			publisher = strings.TrimSpace(publisher + " (insecure: " + string(r.Insecure) + ")")
		}
		if r.State == store.Live {
			rows = append(rows, []string{nameOf(r.Release, r.Payload), publisher, strconv.Itoa(r.Values), r.Expires.Format(time.DateOnly)})
		} else {
			counts[r.State]++
		}
	}
	for _, state := range slices.Sorted(maps.Keys(counts)) {
		others = append(others, fmt.Sprintf("%d %s", counts[state], state))
	}
	return rows, others
}

func (s *Status) sourceRows() (rows [][]string) {
	for _, source := range s.Sources {
		state := "no index"
		switch x := source.Index; {
		case x != nil:
			state = fmt.Sprintf("index %d, issued %s, until %s", x.Sequence, s.ago(x.Issued), x.Expires.Format(time.DateOnly))
		case source.Location == PackLocation && source.Made.IsZero():
			state = "-"
		case source.Location == PackLocation:
			state = "made " + s.ago(source.Made)
		}
		rows = append(rows, []string{source.Location, cmp.Or(source.Publisher, "-"), s.ago(source.Heard), state})
	}
	for _, last := range s.Audits {
		rows = append(rows, []string{last.name(), "-", s.ago(last.Time), last.state()})
	}
	if len(s.Audits) == 0 {
		rows = append(rows, []string{"audit", "-", "never", "-"})
	}
	return rows
}

// nameOf returns the id and version, or else the start of the payload's digest.
func nameOf(r manifest.Release, payload string) string {
	return cmp.Or(r.String(), fmt.Sprintf("%.19s", payload))
}

// ago words how long before the status a time was.
func (s *Status) ago(t time.Time) string {
	const day = 24 * time.Hour
	switch age := s.Time.Sub(t); {
	case t.IsZero():
		return "never"
	case age < time.Minute:
		return "just now"
	case age < 2*time.Hour:
		return printable.Count(int(age/time.Minute), "minute") + " ago"
	case age < 2*day:
		return printable.Count(int(age/time.Hour), "hour") + " ago"
	default:
		return fmt.Sprintf("%d days ago", age/day)
	}
}
