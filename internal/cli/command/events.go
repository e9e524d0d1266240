package command

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/store"
)

// EventJSON is a change in --json output.
type EventJSON struct {
	Time     time.Time    `json:"time"`
	Action   store.Action `json:"action"`
	Cause    string       `json:"cause"`
	Evidence evidenceJSON `json:"evidence"`
	Record   *RecordJSON  `json:"record,omitzero"`
}

// ToEventsJSON converts events.
func ToEventsJSON(events []store.Event) []EventJSON {
	out := make([]EventJSON, len(events))
	for i, e := range events {
		out[i] = EventJSON{Time: e.Time, Action: e.Action, Cause: e.Cause, Evidence: toEvidenceJSON(e.Evidence)}
		if e.Record.Evidence != nil {
			out[i].Record = new(ToRecordJSON(e.Record))
		}
	}
	return out
}

// EventCells describes an event as what happened, name, value and release.
func EventCells(e store.Event) []string {
	r := e.Record
	if e.Action == store.FloorSet {
		return []string{"minimum version", "-", "-", e.Evidence.Release()}
	}
	if r.Evidence == nil {
		return []string{string(e.Action), "-", "-", e.Evidence.Release()}
	}
	what := string(e.Action)
	if e.Action == store.Withdrawn {
		what = string(r.State)
	}
	if keepsName(e) {
		what = "name kept"
	}
	if site.OnlyKeepsName(r) { // its digest and release are rvctl's own, and in no file of the user's
		return []string{what, r.Name, "-", "-"}
	}
	if r.Evidence.Insecure != "" {
		what += " (" + InsecureMark(r.Evidence.Insecure) + ")"
	}
	return []string{what, r.Name, r.String(), r.Evidence.Release()}
}

// keepsName reports whether e stores a name without a live value.
func keepsName(e store.Event) bool {
	return e.Action != store.Withdrawn && site.OnlyKeepsName(e.Record)
}

// PrintEvents prints what a command did to the store.
func (a *Env) PrintEvents(events []store.Event) {
	rows := [][]string{{"CHANGE", "NAME", "VALUE", "RELEASE"}}
	for _, event := range events {
		if event.Action != store.FloorSet {
			rows = append(rows, EventCells(event))
		}
	}
	if len(rows) > 1 {
		a.FitTable(rows, 2, 3)
	}
	for _, event := range events {
		if e := event.Evidence; event.Action == store.FloorSet {
			a.Line("With this refresh, versions of %s below %s are refused.", e.ReleaseID, e.Version)
		} else if event.Action == store.Skipped {
			a.Line("Skipped %s: %s", e.Release(), event.Cause)
		}
	}
}

// CountEvents returns a summary such as "3 added, 1 withdrawn".
func CountEvents(events []store.Event) string {
	var parts []string
	for _, t := range tally(events) {
		parts = append(parts, t.done)
	}
	return cmp.Or(strings.Join(parts, ", "), "nothing to do")
}

// CountPlanned is [CountEvents] for a dry run: "would add 3 values, withdraw 1 value".
func CountPlanned(events []store.Event) string {
	var parts []string
	for _, t := range tally(events) {
		parts = append(parts, t.planned)
	}
	return "would " + cmp.Or(strings.Join(parts, ", "), "change no value")
}

// A count words the number of events of one sort.
type count struct{ done, planned string }

func tally(events []store.Event) (counts []count) {
	byAction, kept := map[store.Action]int{}, 0
	for _, event := range events {
		if keepsName(event) {
			kept++
		} else {
			byAction[event.Action]++
		}
	}
	if n := byAction[store.RevocationKept]; n > 0 {
		what := printable.Count(n, "revocation")
		counts = append(counts, count{what + " recorded", "record " + what})
	}
	for _, sort := range []struct {
		action store.Action
		plan   string
	}{
		{store.Added, "add %s"}, {store.Renewed, "renew %s"}, {store.Reproved, "keep new proof for %s"},
		{store.Withdrawn, "withdraw %s"}, {store.Unchanged, "leave %s unchanged"},
	} {
		if n := byAction[sort.action]; n > 0 {
			counts = append(counts, count{fmt.Sprintf("%d %s", n, sort.action), fmt.Sprintf(sort.plan, printable.Count(n, "value"))})
		}
	}
	if kept > 0 {
		what := printable.Count(kept, "name")
		counts = append(counts, count{what + " kept with no live value", "keep " + what + " with no live value"})
	}
	return counts
}
