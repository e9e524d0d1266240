// Package token writes the claims of an appraisal's results: EAT Attestation
// Results, and Trustee's older simple token.
package token

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/format/claims"
)

// profile is Trustee's, whose layout these tokens have; relying parties check it.
const profile = "tag:github.com,2024:confidential-containers/Trustee"

// An Envelope is what a token says about itself.
type Envelope struct {
	Issuer   string
	Build    string
	Issued   time.Time
	Lifetime time.Duration
}

// An Appraisal is the result for one CPU or device.
type Appraisal struct {
	Class, TEE           string
	Status               string
	Vector               map[string]int8
	PolicyID, PolicyHash string
	// Input is the claims, nested as an EAR policy sees them, and Flat as a simple policy does.
	Input      map[string]any
	Flat       func() map[string]any
	Extensions map[string]any
	Caveats    Caveats
}

// Caveats is what a relying party should know beside the status.
type Caveats struct {
	Unchecked      []string  `json:"unchecked,omitempty"`
	InsecureValues []string  `json:"insecure-values,omitempty"`
	UnreadValues   []string  `json:"unread-values,omitempty"`
	ValidAt        time.Time `json:"valid-at,omitzero"`
}

// maxUnread keeps a token small enough for an HTTP header.
const maxUnread = 100

func (c Caveats) addTo(set map[string]any, name string) {
	if more := len(c.UnreadValues) - maxUnread; more > 0 {
		c.UnreadValues = append(c.UnreadValues[:maxUnread:maxUnread], fmt.Sprintf("and %d more", more))
	}
	if len(c.Unchecked) > 0 || len(c.InsecureValues) > 0 || len(c.UnreadValues) > 0 || !c.ValidAt.IsZero() {
		set[name] = c
	}
}

// CheckExtension refuses a name with which a policy would overwrite or imitate the verifier's own claims.
func CheckExtension(name string) error {
	switch strings.NewReplacer("_", ".", "-", ".").Replace(strings.ToLower(name)) {
	case "ear.status", "ear.trustworthiness.vector", "ear.appraisal.policy.id", "ear.appraisal.policy.ids",
		"ear.veraison.annotated.evidence", "ear.attester.claims", "ear.rvctl.caveats":
		return fmt.Errorf("the extension %q has the name of one of the token's own claims", name)
	}
	return nil
}

func (e Envelope) claims() map[string]any {
	return map[string]any{"iss": e.Issuer, "iat": e.Issued.Unix(), "exp": e.Issued.Add(e.Lifetime).Unix()}
}

// EAR returns the claims of an EAR with a submodule for each appraisal: cpu0,
// gpu0, gpu1 and so on. Up to Trustee v0.13 the first was plain "cpu".
func (e Envelope) EAR(appraisals []Appraisal, plainCPU bool) []byte {
	submods, count := map[string]any{}, map[string]int{}
	for _, a := range appraisals {
		submod := map[string]any{}
		maps.Copy(submod, a.Extensions)
		submod["ear.status"] = a.Status
		submod["ear.trustworthiness-vector"] = a.Vector
		submod["ear.appraisal-policy-id"] = a.PolicyID
		submod["ear.veraison.annotated-evidence"] = a.Input
		a.Caveats.addTo(submod, "ear.rvctl.caveats")

		name := a.Class + strconv.Itoa(count[a.Class])
		count[a.Class]++
		if plainCPU && name == "cpu0" {
			name = "cpu"
		}
		submods[name] = submod
	}
	set := e.claims()
	set["eat_profile"] = profile
	set["ear.verifier-id"] = map[string]string{"developer": "https://github.com/rvctl/rvctl", "build": e.Build}
	set["submods"] = submods
	return []byte(claims.Text(set))
}

// Simple returns the claims of a simple token. The first appraisal names the TEE
// and supplies the bound data; where two have a claim of one name, the earlier stands.
func (e Envelope) Simple(appraisals []Appraisal) []byte {
	status, reports, seen := map[string]any{}, []any{}, map[string]bool{}
	var caveats Caveats
	for _, a := range appraisals {
		for name, value := range a.Flat() {
			if _, taken := status[name]; !taken {
				status[name] = value
			}
		}
		if !seen[a.PolicyID+a.PolicyHash] {
			seen[a.PolicyID+a.PolicyHash] = true
			reports = append(reports, map[string]string{"policy-id": a.PolicyID, "policy-hash": a.PolicyHash})
		}
		caveats = caveats.merge(a.Caveats)
	}
	first := appraisals[0]
	set := e.claims()
	set["nbf"], set["jti"], set["tee"] = set["iat"], rand.Text(), first.TEE
	set["evaluation-reports"] = reports
	set["tcb-status"] = claims.Text(status)
	set["customized_claims"] = map[string]any{"init_data": first.Input["init_data_claims"], "runtime_data": first.Input["runtime_data_claims"]}
	caveats.addTo(set, "rvctl-caveats")
	return []byte(claims.Text(set))
}

func (c Caveats) merge(other Caveats) Caveats {
	union := func(a, b []string) []string { return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b)))) }
	return Caveats{
		union(c.Unchecked, other.Unchecked), union(c.InsecureValues, other.InsecureValues),
		union(c.UnreadValues, other.UnreadValues), cmp.Or(c.ValidAt, other.ValidAt),
	}
}
