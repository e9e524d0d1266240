package command

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// ValueJSON is a value in --json output.
type ValueJSON struct {
	Name      string          `json:"name,omitempty"`
	Value     json.RawMessage `json:"value,omitzero"`
	Algorithm string          `json:"algorithm,omitempty"`
}

// ToValueJSON converts a value.
func ToValueJSON(v manifest.Value) ValueJSON {
	value := json.RawMessage(v.JSON)
	if !json.Valid(value) { // a row that was edited in the database must still be shown
		value, _ = json.Marshal(v.JSON)
	}
	return ValueJSON{v.Name, value, v.Algorithm}
}

type evidenceJSON struct {
	Release   manifest.Release     `json:"release,omitzero"`
	Payload   string               `json:"payload"`
	Publisher string               `json:"publisher,omitempty"`
	Signers   []verify.Attestation `json:"signers"`
	Insecure  verify.Insecure      `json:"insecure,omitempty"`
	Bundle    string               `json:"bundle,omitempty"`
}

func toEvidenceJSON(e *store.Evidence) evidenceJSON {
	return evidenceJSON{manifest.Release{ID: e.ReleaseID, Version: e.Version}, e.Payload, e.Publisher, e.Signers, e.Insecure, e.Bundle}
}

// RecordJSON is a stored value in --json output.
type RecordJSON struct {
	ValueJSON
	State   store.State `json:"state"`
	Expires time.Time   `json:"expires"`
	evidenceJSON
}

// ToRecordJSON converts a record.
func ToRecordJSON(r store.Record) RecordJSON {
	return RecordJSON{ToValueJSON(r.Value), r.State, r.Expires, toEvidenceJSON(r.Evidence)}
}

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

// InsecureMark names the weaker mode that let a value in, if any did.
func InsecureMark(insecure verify.Insecure) string {
	if insecure == "" {
		return ""
	}
	return "insecure: " + string(insecure)
}

// SignedBy returns the first signer and its first log entry, and how many more there are.
func SignedBy(e *store.Evidence) (signer, entry string) {
	if len(e.Signers) == 0 {
		return "-", "-"
	}
	first := e.Signers[0]
	signer, entry = cmp.Or(first.Subject, first.String()), "-"
	if repository := first.SourceRepository; repository != "" && !strings.HasPrefix(signer, repository+"/") {
		signer = repository + " through " + signer
	}
	if len(first.Entries) > 0 {
		entry = first.Entries[0].String()
	}
	if more := len(e.Signers) - 1; more > 0 {
		signer += fmt.Sprintf(" +%d", more)
	}
	return signer, entry
}

// SignerRows describes every signer and log entry, as label and text.
func SignerRows(signers []verify.Attestation) (rows [][]string) {
	for _, signer := range signers {
		rows = append(rows, []string{"  signer", cmp.Or(signer.Key, signer.String())})
		rows = append(rows, JobRows(signer.Job)...)
		for _, entry := range signer.Entries {
			text := entry.String()
			if !entry.Time.IsZero() {
				text += " at " + printable.Time(entry.Time)
			}
			rows = append(rows, []string{"  log entry", text})
		}
	}
	return rows
}

// JobRows describes a keyless signer's CI job, if it had one.
func JobRows(job verify.Job) (rows [][]string) {
	for _, row := range [][]string{{"  repository", job.SourceRepository}, {"  ref", job.SourceRef}, {"  runner", job.RunnerEnvironment}} {
		if row[1] != "" {
			rows = append(rows, row)
		}
	}
	return rows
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

const shortDigestLen = 10

// ShortValue returns the start of a digest, or any other value whole.
func ShortValue(v manifest.Value) string {
	if text := v.String(); v.Algorithm != "" && len(text) > shortDigestLen {
		return text[:shortDigestLen] + "…"
	}
	return v.String()
}

// Describe names a release, or its revocation.
func Describe(r manifest.Release, revocation *manifest.Revocation) string {
	what := "release " + r.String()
	if r.ID == "" {
		what = "a release that signs no id or version"
	}
	if revocation != nil {
		return "revocation of " + what
	}
	return what
}

// PayloadRows describes a payload, as label and text.
func PayloadRows(digest string, r manifest.Release, revocation *manifest.Revocation) [][]string {
	rows := [][]string{{"  payload", digest}}
	if revocation != nil {
		return append(rows, []string{"  revokes", revocation.Revokes}, []string{"  reason", revocation.Reason})
	}
	if !r.Expires.IsZero() {
		rows = append(rows, []string{"  expires", printable.Time(r.Expires)})
	}
	return rows
}
