package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// The --json forms of what the store holds.

type valueJSON struct {
	Name      string          `json:"name,omitempty"`
	Value     json.RawMessage `json:"value,omitzero"`
	Algorithm string          `json:"algorithm,omitempty"`
}

func toValueJSON(v manifest.Value) valueJSON {
	value := json.RawMessage(v.JSON)
	if !json.Valid(value) { // a row that was edited in the database must still be shown
		value, _ = json.Marshal(v.JSON)
	}
	return valueJSON{v.Name, value, v.Algorithm}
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

type recordJSON struct {
	valueJSON
	State   store.State `json:"state"`
	Expires time.Time   `json:"expires"`
	evidenceJSON
}

func toRecordJSON(r store.Record) recordJSON {
	return recordJSON{toValueJSON(r.Value), r.State, r.Expires, toEvidenceJSON(r.Evidence)}
}

type eventJSON struct {
	Time     time.Time    `json:"time"`
	Action   store.Action `json:"action"`
	Cause    string       `json:"cause"`
	Evidence evidenceJSON `json:"evidence"`
	Record   *recordJSON  `json:"record,omitzero"`
}

func toEventsJSON(events []store.Event) []eventJSON {
	out := make([]eventJSON, len(events))
	for i, e := range events {
		out[i] = eventJSON{Time: e.Time, Action: e.Action, Cause: e.Cause, Evidence: toEvidenceJSON(e.Evidence)}
		if e.Record.Evidence != nil {
			out[i].Record = new(toRecordJSON(e.Record))
		}
	}
	return out
}

// The forms for people.

func insecureMark(insecure verify.Insecure) string {
	if insecure == "" {
		return ""
	}
	return "insecure: " + string(insecure)
}

// signedBy returns the first signer and its first log entry, and how many more there are.
func signedBy(e *store.Evidence) (signer, entry string) {
	if len(e.Signers) == 0 {
		return "-", "-"
	}
	first := e.Signers[0]
	signer, entry = cmp.Or(first.Subject, first.String()), "-"
	if len(first.Entries) > 0 {
		entry = first.Entries[0].String()
	}
	if more := len(e.Signers) - 1; more > 0 {
		signer += fmt.Sprintf(" +%d", more)
	}
	return signer, entry
}

// signerRows describes every signer and log entry, as label and text.
func signerRows(signers []verify.Attestation) (rows [][]string) {
	for _, signer := range signers {
		rows = append(rows, []string{"  signer", cmp.Or(signer.Key, signer.String())})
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

// eventCells describes an event as what happened, name, value and release.
func eventCells(e store.Event) []string {
	r := e.Record
	if r.Evidence == nil {
		return []string{string(e.Action), "-", "-", e.Evidence.Release()}
	}
	what := string(e.Action)
	if e.Action == store.Withdrawn {
		what = string(r.State)
	}
	if r.Evidence.Insecure != "" {
		what += " (" + insecureMark(r.Evidence.Insecure) + ")"
	}
	return []string{what, r.Name, r.String(), r.Evidence.Release()}
}

// printEvents prints what a command did to the store.
func (a *app) printEvents(events []store.Event) {
	if len(events) == 0 {
		return
	}
	rows := [][]string{{"CHANGE", "NAME", "VALUE", "RELEASE"}}
	for _, event := range events {
		rows = append(rows, eventCells(event))
	}
	a.fitTable(rows, 2, 3)
}

// countEvents returns a summary such as "3 added, 1 withdrawn".
func countEvents(events []store.Event) string {
	counts := map[store.Action]int{}
	for _, event := range events {
		counts[event.Action]++
	}
	var parts []string
	if n := counts[store.RevocationKept]; n > 0 {
		parts = append(parts, printable.Count(n, "revocation")+" recorded")
	}
	for _, action := range []store.Action{store.Added, store.Renewed, store.Reproved, store.Withdrawn, store.Unchanged} {
		if counts[action] > 0 {
			parts = append(parts, fmt.Sprintf("%d %s", counts[action], action))
		}
	}
	return cmp.Or(strings.Join(parts, ", "), "nothing to do")
}
