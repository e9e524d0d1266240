package appraise_test

import (
	"crypto/sha512"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/format/initdata"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

// A subject is one kind of evidence and the values that affirm it.
type subject struct {
	request            appraise.Request
	evidence           func(et.Guest) []byte
	required, optional object
	hasDebug           bool
}

func subjects(t *testing.T) (map[string]subject, []*x509.Certificate) {
	amd, intel, tpm := et.NewAMD(t, et.Turin), et.NewIntel(t), et.NewTPM(t)
	azure, es256, es384 := et.NewIssuer(t, "RS256"), et.NewIssuer(t, "ES256"), et.NewIssuer(t, "ES384")
	token := func(tee string, issuer *et.Issuer) appraise.Request {
		return appraise.Request{TEE: tee, Keys: issuer.Keys(), Issuer: et.IssuerName}
	}
	zeros := func(size int) []string { return []string{strings.Repeat("00", size)} }
	withPCRs := func(g et.Guest) et.Guest {
		g.PCRs = map[int][]byte{8: g.HostData, 11: must(hex.DecodeString(pcr11[0]))}
		return g
	}
	xfam, configID := []string{"e702060000000000"}, []string{hostData[0] + strings.Repeat("00", 16)}
	snp := with(snpTCB, object{"snp_launch_measurement": measurement})
	tdx := object{"mr_td": measurement, "rtmr_1": zeros(48), "rtmr_2": zeros(48), "xfam": xfam}
	pair := []string{fmt.Sprintf("%x", sha512.Sum384(make([]byte, 96)))}
	azureSNP := subject{
		appraise.Request{TEE: "az-snp-vtpm", Certs: amd.Certs()}, func(g et.Guest) []byte { return tpm.AzureSNP(amd, 1, withPCRs(g)) },
		object{"measurement": measurement, "snp_pcr11": pcr11, "tcb_bootloader": "10", "tcb_tee": "2", "tcb_snp": "23", "tcb_microcode": "213"},
		object{"pcr08": hostData, "initdata": hostData, "pcr03": zeros(32), "abi_minor": "31", "tcb_fmc": "1"}, true,
	}
	olderAzure := azureSNP
	olderAzure.request.TEE, olderAzure.request.Trustee = "azsnpvtpm", "v0.15"

	return map[string]subject{
		"snp": {
			appraise.Request{TEE: "snp"}, amd.Evidence, snp,
			object{"init_data": hostData, "snp_host_data": hostData, "snp_smt_enabled": true, "snp_guest_abi_minor": 31, "snp_fmc": 1}, true,
		},
		"snp as Anolis": {
			appraise.Request{TEE: "snp", Trustee: "anolis"}, amd.Evidence,
			object{"snp_launch_measurement": measurement, "snp_bootloader": "10", "snp_tee_svn": "2", "snp_snp_svn": "23", "snp_microcode": "213"},
			object{"init_data": hostData, "snp_smt_enabled": "1"}, true,
		},
		"tdx":         {appraise.Request{TEE: "tdx", Collateral: intel.Collateral()}, intel.Evidence, tdx, object{"mr_config_id": configID, "init_data": configID, "rtmr_3": zeros(48), "tdx_combination": pair}, true},
		"az-snp-vtpm": azureSNP,
		"azsnpvtpm":   olderAzure,
		"az-tdx-vtpm": {
			appraise.Request{TEE: "az-tdx-vtpm", Collateral: intel.Collateral()}, func(g et.Guest) []byte { return tpm.AzureTDX(intel, 1, withPCRs(g)) },
			object{"mr_td": measurement, "pcr11": pcr11, "xfam": xfam}, object{"pcr08": hostData}, true,
		},
		"tpm": {
			appraise.Request{TEE: "tpm", Keys: tpm.Keys()}, func(g et.Guest) []byte { return tpm.Evidence(withPCRs(g)) },
			object{"tpm_pcr11": pcr11}, object{"pcr08": hostData}, false,
		},
		"psa": {
			token("psa", es256), func(g et.Guest) []byte { return es256.PSA(et.PSAClaims(g)) },
			object{"psa_component.BL": measurement[0][:64], "psa_implementation_id": strings.Repeat("aa", 32)}, object{"psa_instance_id": strings.Repeat("01", 33)}, true,
		},
		"maa": {token("maa", azure), func(g et.Guest) []byte { return azure.MAA("sevsnpvm", g) }, snp, object{"init_data": hostData}, true},
		"alibaba": {
			token("alibaba", es256), func(g et.Guest) []byte { return es256.Alibaba(g, object{"tdx.tcb_status": "UpToDate"}) },
			tdx, object{"mr_config_id": configID, "tdx_combination": pair}, true,
		},
		"nvidia": {
			token("nvidia", es384), func(g et.Guest) []byte {
				return es384.NVIDIA(g.ReportData, map[string]object{"GPU-0": {"dbgstat": map[bool]string{true: "enabled", false: "disabled"}[g.Debug]}})
			},
			object{"allowed_driver_versions": []string{"1.2.3"}, "allowed_vbios_versions": []string{"04.03.02.01.05"}}, nil, true,
		},
		"ear": {token("ear", es256), func(g et.Guest) []byte { return es256.EAR("affirming", true, g) }, object{"ear_appraisal_policy_id": "strict"}, nil, false},
		"sample": {
			appraise.Request{TEE: "sample", InsecureAllowSample: true}, func(g et.Guest) []byte { return et.Edit(t, []byte(`{"svn": "1"}`), "report_data", g.ReportData) },
			object{"launch_digest": []string{"abcde"}, "svn": []string{"1"}}, object{"major_version": 1, "minimum_minor_version": 4}, false,
		},
	}, slices.Concat(amd.Roots(), intel.Roots())
}

var pcr11 = []string{strings.Repeat("ef", 32)}

func TestBuiltinPolicyFailsClosed(t *testing.T) {
	all, roots := subjects(t)
	ctx, policy := pki.WithTestRoots(t.Context(), roots...), appraise.Builtin()
	for _, tee := range appraise.TEEs() {
		if all[tee].evidence == nil {
			t.Errorf("no test for %s", tee)
		}
	}
	good := guest
	good.ReportData = initdata.Fit(nonce, 32)
	for name, s := range all {
		t.Run(name, func(t *testing.T) {
			attest := func(g et.Guest, runtime []byte) *appraise.Attester {
				s.request.Evidence, s.request.RuntimeRaw = s.evidence(g), runtime
				return must(appraise.Verify(ctx, s.request))[0]
			}
			judge := func(attester *appraise.Attester, stored ...[]appraise.Value) *appraise.Result {
				return must(policy.Appraise(ctx, attester, references(stored...)))
			}
			wantNot := func(result *appraise.Result, why string) {
				t.Helper()
				if result.Status == appraise.Affirming || result.Status == appraise.None {
					t.Errorf("%s with %s", result.Status, why)
				}
			}
			attester, everything := attest(good, good.ReportData), with(s.required, s.optional)
			wantStatus(t, judge(attester, loose(s.required)), appraise.Affirming, "")
			wantStatus(t, judge(attester, released("1", "", everything)), appraise.Affirming, "")
			wantStatus(t, judge(attester), appraise.Warning, "has no reference value")
			for name, value := range everything {
				rest := maps.Clone(everything)
				delete(rest, name)
				wantNot(judge(attester, loose(rest), loose(object{name: other48})), "another "+name)
				wantNot(judge(attester, loose(rest), released("1", "revoked", object{name: value})), "a revoked "+name)
				if s.required[name] != nil {
					wantNot(judge(attester, loose(rest)), "no "+name)
				}
			}
			if !strings.HasPrefix(name, "az") { // Azure's evidence is not verified without a nonce
				wantStatus(t, judge(attest(good, nil), loose(everything)), appraise.Warning, "freshness was not checked")
			}
			if debug := good; s.hasDebug {
				debug.Debug = true
				wantStatus(t, judge(attest(debug, good.ReportData), loose(everything)), appraise.Contraindicated, "debugging")
			}
		})
	}
}

func TestBuiltinPolicyObjections(t *testing.T) {
	all, _ := subjects(t)
	intel, stale, gpu := et.NewIntel(t), et.NewIntel(t), et.NewGPU(t)
	stale.TCBSVN[2] = 2
	azure, issuer, nras := et.NewIssuer(t, "RS256"), et.NewIssuer(t, "ES256"), et.NewIssuer(t, "ES384")
	twoLoaders := et.PSAClaims(guest)
	twoLoaders[2399] = []map[int]any{{1: "BL", 2: guest.Measurement[:32]}, {1: "BL", 2: guest.HostData}}
	noSoftware := et.PSAClaims(guest)
	noSoftware[2399] = []any{}
	nvidia := func(changes object) []byte { return nras.NVIDIA(nonce, map[string]object{"GPU-0": changes}) }
	migratable := guest
	migratable.Migratable = true
	const anolisTCB, annotated = "tdx.tcb_verification.", "ear.veraison.annotated-evidence"
	affirmed := func(name string, value object) []byte {
		submod := object{"ear.status": "affirming", "ear.appraisal-policy-id": "strict", name: value}
		return issuer.JWT(object{"eat_profile": "p", "eat_nonce": nonce, "submods": object{"cpu0": submod}})
	}
	ctx := pki.WithTestRoots(t.Context(), slices.Concat(intel.Roots(), stale.Roots(), gpu.Roots())...)

	for _, test := range []struct {
		tee                  string
		evidence, collateral []byte
		status               appraise.Status
		reason               string
	}{
		{"tdx", intel.Evidence(guest), nil, appraise.Warning, "the TCB was not checked"},
		{"tdx", stale.Evidence(guest), stale.Collateral(), appraise.Warning, "the TCB status is OutOfDate"},
		{"tdx", intel.Evidence(migratable), intel.Collateral(), appraise.Contraindicated, "can be migrated"},
		{"az-tdx-vtpm", et.NewTPM(t).AzureTDX(intel, 1, migratable), intel.Collateral(), appraise.Contraindicated, "can be migrated"},
		{"alibaba", issuer.Alibaba(guest, object{"tdx.quote.body.td_attributes": "0000003000000000"}), nil, appraise.Contraindicated, "can be migrated"},
		{"alibaba", issuer.Alibaba(guest, object{"tdx.quote.body.td_attributes": "1000001000000000"}), nil, appraise.Contraindicated, "debugging"},
		{"alibaba", issuer.Alibaba(guest, object{"tdx.tcb_status": "UpToDate", "tdx.collateral_expiration_status": "1"}), nil, appraise.Warning, "the TCB was not checked"},
		{"alibaba", issuer.Alibaba(guest, object{anolisTCB + "tcb_status": "UpToDate", anolisTCB + "collateral_expired": true}), nil, appraise.Warning, "the TCB was not checked"},
		{"alibaba", issuer.Alibaba(guest, object{anolisTCB + "tcb_status": "Revoked", anolisTCB + "collateral_expired": false}), nil, appraise.Contraindicated, "is Revoked"},
		{"alibaba", issuer.Alibaba(guest, object{anolisTCB + "tcb_status": "UpToDate", anolisTCB + "collateral_expired": false}), nil, appraise.Affirming, ""},
		{"ear", affirmed(annotated, object{"snp": object{"policy_debug_allowed": false}}), nil, appraise.Affirming, ""},
		{"ear", affirmed(annotated, object{"snp": object{"policy_debug_allowed": true}}), nil, appraise.Contraindicated, "debugging"},
		{"ear", affirmed(annotated, object{"azsnpvtpm": object{"policy_debug_allowed": "1"}}), nil, appraise.Contraindicated, "debugging"},
		{"ear", affirmed(annotated, object{"tdx": object{"quote": object{"body": object{"td_attributes": "0100001000000000"}}}}), nil, appraise.Contraindicated, "debugging"},
		{"ear", affirmed("ear.trustworthiness-vector", object{"file-system": 96}), nil, appraise.Contraindicated, "file-system 96"},
		{"ear", affirmed("ear.trustworthiness-vector", object{"hardware": -40}), nil, appraise.Warning, "hardware -40"},
		{"ear", affirmed("ear.rvctl.caveats", object{"insecure-values": []string{"mr_td"}}), nil, appraise.Warning, "insecure values"},
		{"ear", affirmed("ear.rvctl.caveats", object{"valid-at": "2020-01-01T00:00:00Z"}), nil, appraise.Warning, "as of 2020"},
		{"alibaba", issuer.Alibaba(guest, nil), nil, appraise.Warning, "the TCB was not checked"},
		{"alibaba", issuer.Alibaba(guest, object{"nvgpu.gpu.x-acs-overall-att-result": false}), nil, appraise.Contraindicated, "GPUs"},
		{"maa", azure.MAA("azurevm", guest), nil, appraise.Warning, "no PCR values"},
		{"ear", issuer.EAR("warning", false, guest), nil, appraise.Warning, "the status of cpu0 is warning"},
		{"ear", issuer.EAR("excellent", true, guest), nil, appraise.Contraindicated, "the status of cpu0"},
		{"psa", issuer.PSA(twoLoaders), nil, appraise.Warning, "psa_component.BL#1 has no reference value"},
		{"psa", issuer.PSA(noSoftware), nil, appraise.Warning, "measures no software"},
		{"nvidia", nvidia(object{"measres": "fail"}), nil, appraise.Contraindicated, "measres is not success"},
		{"nvidia", nvidia(object{"secboot": nil}), nil, appraise.Contraindicated, "secboot is not true"},
		{"nvidia", nvidia(object{"x-nvidia-gpu-attestation-report-cert-chain": "valid"}), nil, appraise.Contraindicated, "ocsp-status is not good"},
		{"nvidia", gpu.Evidence(nonce, 1), nil, appraise.Contraindicated, "the RIM NV_GPU_DRIVER_GH100_1.2.3 is missing"},
	} {
		attesters := must(appraise.Verify(ctx, appraise.Request{
			TEE: test.tee, Evidence: test.evidence, Collateral: test.collateral, RuntimeRaw: nonce,
			Keys: slices.Concat(azure.Keys(), issuer.Keys(), nras.Keys()), Issuer: et.IssuerName,
		}))
		result := must(appraise.Builtin().Appraise(ctx, attesters[0], references(loose(all[test.tee].required))))
		wantStatus(t, result, test.status, test.reason)
	}
}

func TestAMigrationAgentIsContraindicated(t *testing.T) {
	m := newMachine(t)
	report := m.Report(guest)
	report[0x0a] |= 1 << 2 // bit 18 of the guest policy
	attesters := must(appraise.Verify(m.ctx, appraise.Request{TEE: "snp", Evidence: m.Sign(report), Certs: m.Certs(), RuntimeRaw: nonce}))
	refs := references(loose(snpTCB), loose(object{"snp_launch_measurement": measurement}))
	wantStatus(t, must(appraise.Builtin().Appraise(m.ctx, attesters[0], refs)), appraise.Contraindicated, "migration agent")
}

func TestAnFMCLevelDoesNotLockOutOlderChips(t *testing.T) {
	refs := references(loose(snpTCB), loose(object{"snp_launch_measurement": measurement, "snp_fmc": et.FMC + 1}))
	for product, want := range map[string]appraise.Status{et.Milan: appraise.Affirming, et.Turin: appraise.Contraindicated} {
		amd := et.NewAMD(t, product)
		ctx := pki.WithTestRoots(t.Context(), amd.Roots()...)
		attesters := must(appraise.Verify(ctx, appraise.Request{TEE: "snp", Evidence: amd.Evidence(guest), RuntimeRaw: nonce}))
		wantStatus(t, must(appraise.Builtin().Appraise(ctx, attesters[0], refs)), want, map[string]string{et.Turin: "snp_fmc"}[product])
	}
}

func TestAReportAboveVMPL0(t *testing.T) {
	unprivileged := guest
	unprivileged.VMPL = 1
	attester := newMachine(t).attest(unprivileged, appraise.Request{RuntimeRaw: nonce})
	stored := with(snpTCB, object{"snp_launch_measurement": measurement})
	wantStatus(t, must(appraise.Builtin().Appraise(t.Context(), attester, references(loose(stored)))), appraise.Warning, "snp_vmpl has no reference value")
	stored["snp_vmpl"] = 1
	wantStatus(t, must(appraise.Builtin().Appraise(t.Context(), attester, references(loose(stored)))), appraise.Affirming, "")

	wantStatus(t, must(compile("hardware := 2 if input.snp.vmpl < 2").Appraise(t.Context(), attester, nil)), appraise.Affirming, "")
	_, err := compile("hardware := 2").Appraise(t.Context(), attester, nil)
	et.WantRefusal(t, err, "wrong-vmpl")
}

// The guest chooses which PCRs it has quoted, and would leave out the one that gives it away.
func TestAPCRThatIsNotQuotedDoesNotMatch(t *testing.T) {
	tpm, amd, intel := et.NewTPM(t), et.NewAMD(t, et.Turin), et.NewIntel(t)
	tpm.Selection[7], tpm.Unquoted = 0x7f, []int{7}
	g := guest
	g.ReportData, g.PCRs = initdata.Fit(nonce, 32), map[int][]byte{11: must(hex.DecodeString(pcr11[0]))}
	all, _ := subjects(t)
	ctx := pki.WithTestRoots(t.Context(), slices.Concat(amd.Roots(), intel.Roots())...)
	for _, request := range []appraise.Request{
		{TEE: "tpm", Evidence: tpm.Evidence(g), Keys: tpm.Keys()},
		{TEE: "az-snp-vtpm", Evidence: tpm.AzureSNP(amd, 1, g), Certs: amd.Certs()},
		{TEE: "az-tdx-vtpm", Evidence: tpm.AzureTDX(intel, 1, g), Collateral: intel.Collateral()},
	} {
		request.RuntimeRaw = g.ReportData
		attester, stored := must(appraise.Verify(ctx, request))[0], all[request.TEE].required
		wantStatus(t, must(appraise.Builtin().Appraise(ctx, attester, references(loose(stored)))), appraise.Affirming, "")
		stored = with(stored, object{"pcr07": other32})
		wantStatus(t, must(appraise.Builtin().Appraise(ctx, attester, references(loose(stored)))), appraise.Warning, "pcr07 does not match")
	}
}
