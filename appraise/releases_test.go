package appraise_test

import (
	"slices"
	"testing"
	"time"

	"github.com/rvctl/rvctl/appraise"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

func TestReleasesMatchAsAWhole(t *testing.T) {
	attester, policy := newMachine(t).fresh(), appraise.Builtin()
	both := object{"snp_launch_measurement": measurement, "init_data": hostData}
	kernelOnly := object{"snp_launch_measurement": measurement, "init_data": other32}
	initDataOnly := object{"snp_launch_measurement": other48, "init_data": hostData}
	neither := object{"snp_launch_measurement": other48, "init_data": other32}
	launch := object{"snp_launch_measurement": measurement}
	second := appraise.Value{Publisher: "platform", Release: "second", Version: "1"}
	grouped := func(v appraise.Value) appraise.Value { v.Group = "vendors"; return v }
	partner := appraise.Value{Publisher: "partner", Release: "app", Version: "1"}

	for name, test := range map[string]struct {
		values []appraise.Value
		reason string // empty for affirming
	}{
		"one version":                              {released("1", "", both), ""},
		"one of two versions":                      {slices.Concat(released("1", "", neither), released("2", "", both)), ""},
		"two versions mixed":                       {slices.Concat(released("1", "", kernelOnly), released("2", "", initDataOnly)), "no one live version of the release app of platform"},
		"mixed, with no release":                   {slices.Concat(loose(kernelOnly), loose(initDataOnly)), ""},
		"a version lacks a name":                   {slices.Concat(released("1", "", initDataOnly), released("2", "", object{"snp_launch_measurement": measurement})), ""},
		"two images":                               {slices.Concat(released("1", "", neither), values(second, both)), ""},
		"two images mixed":                         {slices.Concat(released("1", "", kernelOnly), values(second, initDataOnly)), "no other of that publisher's releases"},
		"one id and no version":                    {slices.Concat(values(appraise.Value{Release: "app", Payload: "a"}, kernelOnly), values(appraise.Value{Release: "app", Payload: "b"}, initDataOnly)), "no one live version"},
		"one group":                                {slices.Concat(values(grouped(second), both), values(grouped(partner), neither)), ""},
		"an image and a workload":                  {slices.Concat(released("1", "", launch), values(second, object{"snp_host_data": hostData})), ""},
		"workloads are alternatives":               {slices.Concat(loose(launch), released("1", "", object{"init_data": other32}), values(second, object{"snp_host_data": hostData})), ""},
		"no workload matches":                      {slices.Concat(released("1", "", launch), values(second, object{"snp_host_data": other32})), "snp_host_data does not match"},
		"a required name of another image":         {slices.Concat(released("1", "", object{"snp_launch_measurement": other48, "snp_vmpl": 0}), values(second, launch)), ""},
		"publishers mixed":                         {slices.Concat(released("1", "", kernelOnly), values(partner, initDataOnly)), "release app of partner"},
		"publishers, a name each":                  {slices.Concat(released("2", "", object{"snp_launch_measurement": measurement}), values(partner, object{"init_data": hostData})), ""},
		"every release must match":                 {slices.Concat(released("1", "", both), values(partner, neither)), "release app of partner"},
		"an unrelated release":                     {slices.Concat(released("1", "", both), values(partner, object{"model": other32})), ""},
		"a loose value is no way around a release": {slices.Concat(released("1", "", neither), loose(both)), "no one live version"},
		"several values in a version":              {slices.Concat(released("1", "", both), released("1", "", object{"snp_launch_measurement": other48})), ""},

		"revoked":                                 {released("1", "revoked", both), "snp_launch_measurement does not match"},
		"revoked, another is live":                {slices.Concat(released("1", "revoked", both), released("2", "", neither)), "does not match"},
		"an older one is revoked":                 {slices.Concat(released("1", "revoked", neither), released("2", "", both)), ""},
		"a revoked image is succeeded by another": {slices.Concat(released("1", "revoked", neither), values(second, both)), ""},
		"but not by another publisher's":          {slices.Concat(released("1", "revoked", neither), values(partner, both)), "values delete --release app"},
		"unless the first is no longer trusted":   {slices.Concat(released("1", "replaced", neither), released("2", "untrusted", neither), values(partner, both)), ""},
		"a version has lost a value":              {slices.Concat(released("1", "", launch), released("1", "replaced", object{"init_data": hostData})), "init_data does not match"},
		"an expired workload":                     {slices.Concat(values(partner, both), released("1", "expired", object{"init_data": hostData})), "has no live version"},
		"an optional name is revoked":             {slices.Concat(released("1", "revoked", both), loose(object{"snp_launch_measurement": measurement})), "init_data does not match"},
		"an optional name is deleted":             {slices.Concat(released("1", "deleted", neither), loose(object{"snp_launch_measurement": measurement})), ""},
		"a required name is deleted":              {released("1", "deleted", both), "snp_launch_measurement has no reference value"},
	} {
		t.Run(name, func(t *testing.T) {
			status := appraise.Warning
			if test.reason == "" {
				status = appraise.Affirming
			}
			wantStatus(t, must(policy.Appraise(t.Context(), attester, references(test.values, loose(snpTCB)))), status, test.reason)
		})
	}
}

func TestAWithdrawnConstraintStillConstrains(t *testing.T) {
	attester, site := newMachine(t).fresh(), appraise.Value{Publisher: "site", Release: "hosts", Version: "1"}
	vendor := released("1", "", with(snpTCB, object{"snp_launch_measurement": measurement}))
	for withdrawn, want := range map[string]appraise.Status{
		"": appraise.Contraindicated, "expired": appraise.Contraindicated, "revoked": appraise.Contraindicated, "deleted": appraise.Affirming,
	} {
		site.Withdrawn = withdrawn
		refs := references(vendor, values(site, object{"snp_microcode": et.Microcode + 1}))
		wantStatus(t, must(appraise.Builtin().Appraise(t.Context(), attester, refs)), want, "")
	}
}

func TestAnImageDoesNotLendItsPlatformValues(t *testing.T) {
	attester := newMachine(t).fresh()
	refs := references(
		released("1", "", with(snpTCB, object{"snp_launch_measurement": other48, "init_data": other32})),
		released("2", "", object{"snp_launch_measurement": measurement}),
	)
	wantStatus(t, must(appraise.Builtin().Appraise(t.Context(), attester, refs)), appraise.Warning, "snp_microcode has no reference value")
	own := compile(`allow if rvctl.match({"snp_launch_measurement": input.snp.measurement, "init_data": input.init_data,
		"snp_microcode": input.snp.reported_tcb_microcode}) == {"snp_launch_measurement": true, "snp_microcode": false}`)
	wantStatus(t, must(own.Appraise(t.Context(), attester, refs)), appraise.Affirming, "")
}

func TestValuesExpireInReferencesThatAreKept(t *testing.T) {
	m, policy := newMachine(t), appraise.Builtin()
	expiry := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	refs := references(loose(snpTCB), values(appraise.Value{Expires: expiry}, object{"snp_launch_measurement": measurement}))
	for _, offset := range []time.Duration{-time.Second, 0, time.Hour, -time.Hour} {
		want := appraise.Warning
		if offset < 0 {
			want = appraise.Affirming
		}
		attester := m.attest(guest, appraise.Request{RuntimeRaw: nonce, At: expiry.Add(offset)})
		wantStatus(t, must(policy.Appraise(t.Context(), attester, refs)), want, "")
	}
}

// Some of Trustee's policies pass a claim that has no reference value.
func TestWithdrawingAValueSwitchesNoCheckOff(t *testing.T) {
	attester := newMachine(t).fresh()
	for _, policy := range []*appraise.Policy{
		compile(`allow if every name, claim in input { acceptable(query_reference_value(name), claim) }
			acceptable(null, _)
			acceptable([], _)
			acceptable(values, claim) if claim in values`),
		compile(`allow if every release in data.releases {
				some version in release.versions
				every name in release.names { input[name] in version[name] }
			}`),
	} {
		for withdrawn, want := range map[string]appraise.Status{
			"": appraise.Affirming, "revoked": appraise.Contraindicated, "expired": appraise.Contraindicated, "another word": appraise.Contraindicated,
		} {
			refs := references(released("1", withdrawn, object{"snp.measurement": measurement}))
			wantStatus(t, must(policy.Appraise(t.Context(), attester, refs)), want, "")
		}
	}
}

func TestWhatAPolicySeesOfTheValues(t *testing.T) {
	refs := references(
		released("1", "", object{"list": []string{"a", "b"}, "same": 3, "differs": 1}),
		released("2", "", object{"list": []string{"b", "c"}, "same": 3, "differs": 2}),
		released("0", "expired", object{"list": []string{"old"}}),
		values(appraise.Value{Insecure: true}, object{"weak": true, "weak and unread": true}),
	)
	result := must(compile(`allow if {
		data.reference.list == ["a", "b", "c"]
		data.reference.list[2] == "c"
		data.reference.same == 3
		query_reference_value("differs") == [1, 2]
		query_reference_value("absent") == null
		not data.reference.absent
		data.reference.weak
	}`).Appraise(t.Context(), newMachine(t).fresh(), refs))
	wantStatus(t, result, appraise.Affirming, "")
	if !slices.Equal(result.InsecureValues, []string{"weak"}) {
		t.Errorf("the insecure values are %q", result.InsecureValues)
	}
}

func TestEmptyValuesAreRefused(t *testing.T) {
	for _, empty := range []any{nil, []string{}} {
		_, err := appraise.NewReferences(loose(object{"name": empty}))
		et.WantBadInput(t, err, "allow anything")
	}
}
