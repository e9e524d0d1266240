package appraise

import (
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/match"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/rego"
)

// A matcher answers one evaluation's calls of rvctl.match and rvctl.outcomes, and keeps the answers.
type matcher struct {
	set     *match.Set
	guest   string
	results []*match.Result
	claimed []string
}

func (m *matcher) judge(claimed map[string]any) *match.Result {
	m.claimed = slices.AppendSeq(m.claimed, maps.Keys(claimed))
	m.results = append(m.results, m.set.Match(m.guest, claimed))
	return m.results[len(m.results)-1]
}

func (m *matcher) match(claimed map[string]any) map[string]bool {
	matches := map[string]bool{}
	for name, outcome := range m.judge(claimed).ByClaimed {
		matches[name] = outcome == match.Match
	}
	return matches
}

func (m *matcher) outcomes(claimed map[string]any) map[string]string {
	outcomes := map[string]string{}
	for name, outcome := range m.judge(claimed).Outcomes {
		outcomes[name] = string(outcome)
	}
	return outcomes
}

// all joins the answers of every call.
func (m *matcher) all() *match.Result {
	all := &match.Result{Outcomes: map[string]match.Outcome{}, Via: map[string]string{}}
	for _, r := range m.results {
		maps.Copy(all.Outcomes, r.Outcomes)
		maps.Copy(all.Via, r.Via)
		all.Notes = append(all.Notes, r.Notes...)
		all.Software = append(all.Software, r.Software...)
	}
	return all
}

// namesRead returns the names that a policy has read, itself or through a match.
func (v *view) namesRead(outcome *rego.Outcome, matched *match.Result) map[string]bool {
	all := slices.AppendSeq(slices.Clone(outcome.Read), maps.Keys(matched.Via))
	if outcome.ReadAll {
		all = slices.Collect(maps.Keys(v.names))
	}
	read := map[string]bool{}
	for _, name := range all {
		read[name] = true
	}
	return read
}

func (a *Attester) target() names.Target { return names.Target{Version: a.version, TEE: a.kind.name} }

// guest returns the kind of guest, as the table of names calls it.
func (a *Attester) guest() string {
	switch a.kind.name {
	case "nvidia":
		return a.Class()
	case "maa":
		return map[string]string{"sevsnpvm": "snp", "azurevm": "az-snp-vtpm", "sgx": "sgx"}[claims.String(a.device.Claims, "x-ms-attestation-type")]
	}
	return a.kind.name
}
