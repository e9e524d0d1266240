package initcmd

import (
	"cmp"
	"context"
	"encoding/hex"
	"regexp"
	"slices"
	"strconv"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/trustee"
)

// A value is what the evidence claims for a name, as YAML. Several devices may claim several.
type value struct {
	name   string
	claims []string
}

// contraindicated is the least trust claim that no reference value can mend.
const contraindicated = 96

// ofOneMachine are the names that would admit only the machine that made the evidence.
var ofOneMachine = []string{"trusted_aks", "psa_instance_id"}

// claimedValues asks the built-in policy which claim it compares with each name, so that the two cannot disagree.
func (g guest) claimedValues(ctx context.Context, attesters []*appraise.Attester) (values []value, debug bool, err error) {
	var every []appraise.Value // it passes over an optional name that has no value
	for _, n := range names.All() {
		every = append(every, appraise.Value{Name: n.Name, JSON: []byte(`"any"`)})
	}
	references, err := appraise.NewReferences(every)
	if err != nil {
		return nil, false, err
	}
	for _, attester := range attesters {
		result, err := appraise.Builtin().Explain(ctx, attester, references)
		if err != nil {
			return nil, false, err
		}
		debug = debug || result.Vector["configuration"] >= contraindicated
		for _, finding := range result.Explanation.References {
			n := names.Lookup(finding.Name)
			wanted := isRequired(n) || isPlatform(n) || slices.Contains(g.measured, n.Name)
			if wanted && finding.Claimed != nil && !slices.Contains(ofOneMachine, n.Name) {
				values = withClaim(values, n.Name, asYAML(n, finding.Claimed))
			}
		}
	}
	position := func(v value) int {
		return slices.IndexFunc(names.All(), func(n names.Name) bool { return n.Name == v.name })
	}
	slices.SortStableFunc(values, func(a, b value) int { return cmp.Compare(position(a), position(b)) })
	return values, debug, nil
}

func withClaim(values []value, name, claim string) []value {
	i := slices.IndexFunc(values, func(v value) bool { return v.name == name })
	if i < 0 {
		return append(values, value{name, []string{claim}})
	}
	if !slices.Contains(values[i].claims, claim) {
		values[i].claims = append(values[i].claims, claim)
	}
	return values
}

var numberOrFlag = regexp.MustCompile(`^(\d+|true|false)$`)

// asYAML writes a digest in hex, and a patch level as a minimum, so that a host's update locks no guest out.
func asYAML(n names.Name, claim any) string {
	text, isText := claim.(string)
	if !isText {
		text = claims.Text(claim)
	}
	for _, size := range n.Type.Sizes {
		if digest := trustee.Digest(text, size); digest != nil {
			return strconv.Quote(hex.EncodeToString(digest))
		}
	}
	switch isBare := numberOrFlag.MatchString(text); {
	case isBare && n.Type.Is(names.Level):
		return "{min: " + text + "}"
	case isBare && (!isText || n.Type.Is(names.Number) || n.Type.Is(names.Flag)):
		return text
	}
	return strconv.Quote(text) // YAML has Go's escapes
}
