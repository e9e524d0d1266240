package command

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
