package command

import "github.com/rvctl/rvctl/store"

// A FindingJSON has a record if it is about a value, and otherwise only evidence.
type FindingJSON struct {
	Reason   string        `json:"reason"`
	Detail   string        `json:"detail"`
	Record   *RecordJSON   `json:"record,omitzero"`
	Evidence *evidenceJSON `json:"evidence,omitzero"`
}

// IsAboutValue tells a finding about a value from one about a minimum version, a revocation or a bundle.
func IsAboutValue(f store.Finding) bool { return f.Record.State != "" }

// ToFindingsJSON returns findings in their --json form.
func ToFindingsJSON(findings []store.Finding) []FindingJSON {
	out := make([]FindingJSON, len(findings))
	for i, f := range findings {
		out[i] = FindingJSON{Reason: f.Reason, Detail: f.Detail}
		if IsAboutValue(f) {
			out[i].Record = new(ToRecordJSON(f.Record))
		} else {
			out[i].Evidence = new(toEvidenceJSON(f.Record.Evidence))
		}
	}
	return out
}

// PrintFindings prints what a recheck found.
func (a *Env) PrintFindings(findings []store.Finding) {
	for _, f := range findings {
		if IsAboutValue(f) {
			a.Line("%s  %s  of %s", f.Record.Name, ShortValue(f.Record.Value), f.Record.Evidence.Release())
		} else {
			a.Line("%s", f.Record.Evidence.Release())
		}
		a.Line("  %s: %s", f.Reason, f.Detail)
	}
}
