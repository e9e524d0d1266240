package appraise_test

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/format/claims"
)

func summary(x *appraise.Explanation) string {
	var lines []string
	for _, f := range x.References {
		lines = append(lines, fmt.Sprintf("%s: %s, %s is %s %q", f.Name, f.Outcome, f.Path, claims.Text(f.Claimed), f.Hints))
	}
	for _, claim := range x.AbsentClaims {
		lines = append(lines, "absent: "+claim.Path+" "+claim.Hint)
	}
	return strings.Join(lines, "\n")
}

// However a policy brings a claim and a value together, the explanation pairs them.
func TestExplainFollowsValuesThroughAPolicy(t *testing.T) {
	attester := newMachine(t).fresh()
	for _, body := range []string{
		`allow if input.snp.reported_tcb_snp in query_reference_value("svn")`,
		`allow if input.snp.reported_tcb_snp in data.reference.svn`,
		`allow if data.reference.svn[_] == input.snp.reported_tcb_snp`,
		`allow if { some v in data.reference.svn; v == input.snp.reported_tcb_snp }`,
		`allow if { name := concat("", ["s", "vn"]); snp := input.snp; snp.reported_tcb_snp in data.reference[name] }`,
		`allow if input.snp.reported_tcb_snp in object.get(data.reference, "svn", [])`,
		"import input.snp\nimport data.reference\nallow if snp.reported_tcb_snp in reference.svn",
		"good := query_reference_value(\"svn\")\nallow if input.snp.reported_tcb_snp in good",
		"get(name) := query_reference_value(name)\nallow if input.snp.reported_tcb_snp in get(\"svn\")",
		"has(list, item) if { list != null; some i; list[i] == item }\nallow if has(query_reference_value(\"svn\"), input.snp.reported_tcb_snp)",
		"bad if not input.snp.reported_tcb_snp in data.reference.svn\nallow if not bad",
	} {
		for outcome, stored := range map[string][]int{"match": {1, 23, 50}, "mismatch": {1, 50}} {
			result := must(compile(body).Explain(t.Context(), attester, references(loose(object{"svn": stored}))))
			if got, want := summary(result.Explanation), "svn: "+outcome+", input.snp.reported_tcb_snp is 23 []"; got != want {
				t.Errorf("%s\n got: %s\nwant: %s", body, got, want)
			}
		}
	}
}

func TestExplainPointsAtTheCause(t *testing.T) {
	attester := newMachine(t).fresh()
	const measured = `input.snp.measurement in query_reference_value("m")`
	for want, test := range map[string]struct {
		condition string
		values    []appraise.Value
	}{
		"differs only in case": {measured, loose(object{"m": []string{strings.ToUpper(measurement[0])}})},
		"differs only in encoding: the claim is hex and the reference is base64": {measured, loose(object{"m": []string{base64.StdEncoding.EncodeToString(guest.Measurement)}})},
		"the reference is hex with a prefix":                                     {measured, loose(object{"m": []string{"sha384:" + measurement[0]}})},
		"differs only in type: the claim is the number 23":                       {`input.snp.reported_tcb_snp in data.reference.m`, loose(object{"m": []string{"23"}})},
		"the claim is the boolean true":                                          {`input.snp.policy_smt_allowed == data.reference.m`, loose(object{"m": "1"})},
		"the value is not in a list":                                             {measured, loose(object{"m": measurement[0]})},
		"the value is in a list":                                                 {`input.snp.measurement == data.reference.m`, loose(object{"m": measurement})},
		"the policy's test is: claimed >= expected":                              {`data.reference.m <= input.snp.reported_tcb_snp`, loose(object{"m": 24})},

		`m: missing, input.snp.measurement is "abab`:   {measured, nil},
		`the store has the name \"launch\"`:            {`input.snp.measurement in data.reference.lanuch`, loose(object{"launch": measurement})},
		"m: revoked":                                   {measured, released("1", "revoked", object{"m": measurement})},
		"m: expired":                                   {measured, released("1", "expired", object{"m": measurement})},
		"the claimed value is no longer live: revoked": {measured, slices.Concat(released("1", "revoked", object{"m": measurement}), released("2", "", object{"m": other48}))},
		`later: missing, input.snp.reported_tcb_tee is 2 ["the policy did not get to`: {measured + `; input.snp.reported_tcb_tee in data.reference.later`, nil},

		"absent: input.snp.measurment did you mean input.snp.measurement?":     {`input.snp.measurment == "x"`, nil},
		`absent: input["snp.measurement"] did you mean input.snp.measurement?`: {`input["snp.measurement"] == "x"`, nil},
		"absent: input.measurement did you mean input.snp.measurement?":        {`input.measurement == "x"`, nil},
		"absent: input.snp.measurement.hex":                                    {`input.snp.measurement.hex.lower == "x"`, nil},
	} {
		policy := compile("default executables := 33\nexecutables := 3 if { " + test.condition + " }\nhardware := 2 if input.tdx.quote")
		got := summary(must(policy.Explain(t.Context(), attester, references(test.values))).Explanation)
		if !strings.Contains(got, want) || strings.Contains(got, "tdx") {
			t.Errorf("%s\n got: %s\nwant: %s", test.condition, got, want)
		}
	}
}

func TestExplainNamesTheSource(t *testing.T) {
	source := appraise.Value{Publisher: "platform", Release: "app", Version: "2", Signer: "sha256:11", LogEntry: "7 in log.test"}
	refs := references(loose(snpTCB), released("1", "", object{"snp_launch_measurement": other48}),
		values(source, object{"snp_launch_measurement": measurement, "model": other32}))
	x := must(appraise.Builtin().Explain(t.Context(), newMachine(t).fresh(), refs)).Explanation
	i := slices.IndexFunc(x.References, func(f appraise.Finding) bool { return f.Name == "snp_launch_measurement" })
	if len(x.References) != 5 || i < 0 || len(x.AbsentClaims) > 0 || !slices.Equal(x.Unread, []string{"model"}) {
		t.Fatalf("got %s\nand the unread %q", summary(x), x.Unread)
	}
	f := x.References[i]
	if f.Outcome != "match" || f.Claimed != measurement[0] || len(f.Sources) != 1 || f.Sources[0].LogEntry != source.LogEntry {
		t.Errorf("got %+v", f)
	}
}
