package appraise_test

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/format/initdata"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

// judgeAs returns a function that appraises one guest of a subject by the subject's required values and further ones.
func judgeAs(t *testing.T, name string, g et.Guest) func(more ...appraise.Value) *appraise.Result {
	all, roots := subjects(t)
	ctx, s, policy := pki.WithTestRoots(t.Context(), roots...), all[name], appraise.Builtin()
	g.ReportData = initdata.Fit(nonce, 32)
	s.request.Evidence, s.request.RuntimeRaw = s.evidence(g), g.ReportData
	attester := must(appraise.Verify(ctx, s.request))[0]
	return func(more ...appraise.Value) *appraise.Result {
		return must(policy.Appraise(ctx, attester, references(released("1", "", s.required), more)))
	}
}

func TestEverySpellingOfAPCRIsChecked(t *testing.T) {
	for tee, prefix := range map[string]string{"tpm": "tpm_", "az-snp-vtpm": "snp_", "az-tdx-vtpm": "tdx_"} {
		judge := judgeAs(t, tee, guest)
		wantStatus(t, judge(released("1", "", object{prefix + "pcr08": hostData})...), appraise.Affirming, "")
		for number := range 24 {
			for _, name := range []string{fmt.Sprintf("pcr%02d", number), fmt.Sprintf("%spcr%02d", prefix, number)} {
				if number != 11 { // where a second value is an alternative
					wantStatus(t, judge(released("1", "", object{name: other32})...), appraise.Warning, name+" does not match")
				}
			}
		}
	}
}

func TestInitDataIsCheckedByItsKindInAnyForm(t *testing.T) {
	forms := func(digest []byte) map[string]string {
		pcr := sha256.Sum256(append(make([]byte, 32), digest...))
		text := hex.EncodeToString(digest)
		return map[string]string{"pcr8": hex.EncodeToString(pcr[:]), "hostdata": text, "digest": text, "mrconfigid": text + strings.Repeat("00", 16)}
	}
	for _, tee := range []string{"snp", "snp as Anolis", "tdx", "maa", "alibaba", "tpm", "az-snp-vtpm"} {
		g := guest
		if strings.HasSuffix(tee, "tpm") {
			g.HostData = must(hex.DecodeString(forms(guest.HostData)["pcr8"]))
		}
		judge := judgeAs(t, tee, g)
		for form, right := range forms(guest.HostData) {
			for _, name := range []string{"pod", "pcr8", "pcr08", "snp_host_data", "init_data"} {
				for _, release := range []string{"app", "workload", ""} {
					like := appraise.Value{Publisher: "platform", Release: release, Version: "1", Kind: "initdata", Form: form}
					result := judge(values(like, object{name: []string{right}})...)
					if wantStatus(t, result, appraise.Affirming, ""); result.UnreadValues != nil {
						t.Errorf("%s: %s as %s: unread: %q", tee, name, form, result.UnreadValues)
					}
					wantStatus(t, judge(values(like, object{name: []string{forms(make([]byte, 32))[form]}})...), appraise.Warning, name+" does not match")
				}
			}
		}
	}
}

func TestInitDataOfAnotherTEEsImageLocksNoOneOut(t *testing.T) {
	image := appraise.Value{Publisher: "platform", Release: "on-tdx", Version: "1"}
	more := values(image, object{"mr_td": other48})
	image.Kind, image.Form = "initdata", "mrconfigid"
	result := judgeAs(t, "snp", guest)(append(more, values(image, object{"mr_config_id": other48})...)...)
	if wantStatus(t, result, appraise.Affirming, ""); result.UnreadValues != nil {
		t.Errorf("unread: %q", result.UnreadValues)
	}
}

func TestInitDataBesideOtherNamesIsStillChecked(t *testing.T) {
	judge, workload := judgeAs(t, "snp", guest), appraise.Value{Publisher: "platform", Release: "workload", Version: "1"}
	for form, beside := range map[string]object{"pcr8": {"allowed_driver_versions": "1.2"}, "hostdata": {"pcr11": other32}} {
		pod := workload
		pod.Kind, pod.Form = "initdata", form
		wantStatus(t, judge(append(values(workload, beside), values(pod, object{"pod": other32})...)...), appraise.Warning, "pod does not match")
	}
	// Host data that merely equals the value for PCR 8 binds other init data.
	workload.Kind, workload.Form = "initdata", "pcr8"
	wantStatus(t, judge(values(workload, object{"init_data": hostData})...), appraise.Warning, "init_data does not match")
}

func TestWhatIsNotReadIsNamed(t *testing.T) {
	signer, _ := newSigner()
	result := judgeAs(t, "snp", guest)(slices.Concat(
		released("1", "", object{"model": other32, "tpm_pcr04": other32, "snp.measurement": other48, "mr_td": other48, "rtmr_3": other48}),
		released("0", "", object{"snp_launch_measurement": other48, "of_another_version": 1}),
		values(appraise.Value{Release: "unrelated"}, object{"proxy": other32, "xfam": "00"}),
		values(appraise.Value{Release: "misnamed", Kind: "snp"}, object{"guest": other48}),
	)...)
	want := []string{"guest", "model", "snp.measurement", "tpm_pcr04"}
	if wantStatus(t, result, appraise.Affirming, ""); !slices.Equal(result.UnreadValues, want) {
		t.Errorf("got %q, want %q", result.UnreadValues, want)
	}
	caveats := claims.Get(payloadOf(must(signer.EAR(result))), "submods", "cpu0", "ear.rvctl.caveats", "unread-values")
	if claims.Text(caveats) != claims.Text(want) {
		t.Errorf("the token has %v", caveats)
	}
}

func payloadOf(token string) any {
	return must(claims.Decode(must(base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1]))))
}

func TestOneReleaseServesEveryTrustee(t *testing.T) {
	m := newMachine(t)
	refs := references(released("1", "", object{
		"snp_launch_measurement": measurement, "snp_bootloader": et.Bootloader, "snp_tee_svn": fmt.Sprint(et.TEE),
		"snp_snp_svn": []int{et.SNP}, "snp_microcode": object{"min": et.Microcode - 1}, "snp_smt_enabled": []bool{true},
	}))
	upstream := compile(`allow if {
		input.snp.reported_tcb_bootloader in query_reference_value("snp_bootloader")
		input.snp.reported_tcb_tee in data.reference.snp_tee_svn
		input.snp.reported_tcb_microcode in data.reference.snp_microcode
		input.snp.platform_smt_enabled == query_reference_value("snp_smt_enabled")
	}`)
	atLeast := compile(`allow if input.snp.reported_tcb_bootloader >= data.reference.snp_bootloader`)
	for version, policies := range map[string][]*appraise.Policy{
		"v0.21": {appraise.Builtin(), upstream, atLeast}, "v0.14": {appraise.Builtin(), upstream}, "v0.13": {appraise.Builtin()}, "anolis": {appraise.Builtin()},
	} {
		for _, policy := range policies {
			attester := m.attest(guest, appraise.Request{RuntimeRaw: nonce, Trustee: version})
			wantStatus(t, must(policy.Appraise(t.Context(), attester, refs)), appraise.Affirming, "")
		}
	}
}

func TestPatchLevels(t *testing.T) {
	attester := newMachine(t).fresh()
	judge := func(microcode any) *appraise.Result {
		stored := with(snpTCB, object{"snp_launch_measurement": measurement})
		stored["snp_microcode"] = microcode
		return must(appraise.Builtin().Explain(t.Context(), attester, references(released("1", "", stored))))
	}
	wantStatus(t, judge(object{"min": et.Microcode}), appraise.Affirming, "")
	wantStatus(t, judge(object{"min": et.Microcode + 1}), appraise.Contraindicated, "snp_microcode does not match")
	for listed, isNewer := range map[int]bool{et.Microcode - 1: true, et.Microcode + 1: false} {
		if text := claims.Text(judge([]int{listed}).Explanation); strings.Contains(text, "merely newer than the listed") != isNewer {
			t.Errorf("with %d: %s", listed, text)
		}
	}
}

// Anolis's key broker, by default, wants these four claims of cpu0, each at most 32.
func TestAnolisAllowsExactlyWhatIsAffirmed(t *testing.T) {
	m := newMachine(t)
	signer, _ := newSigner()
	refs := references(loose(snpTCB), loose(object{"snp_launch_measurement": measurement}))
	fresh := m.attest(guest, appraise.Request{RuntimeRaw: nonce, Trustee: "anolis"})
	judge := func(p *appraise.Policy, a *appraise.Attester, r *appraise.References) *appraise.Result {
		return must(p.Appraise(t.Context(), a, r))
	}
	good, stale := judge(appraise.Builtin(), fresh, refs), judge(appraise.Builtin(), m.attest(guest, appraise.Request{Trustee: "anolis"}), refs)
	for name, test := range map[string]struct {
		results []*appraise.Result
		want    bool
	}{
		"affirming":           {[]*appraise.Result{good}, true},
		"not fresh":           {[]*appraise.Result{stale}, false},
		"no patch levels":     {[]*appraise.Result{judge(appraise.Builtin(), fresh, references(loose(object{"snp_launch_measurement": measurement})))}, false},
		"a second one fails":  {[]*appraise.Result{good, stale}, false},
		"a policy's own four": {[]*appraise.Result{judge(compile(`trust_claims := {"configuration": 2, "executables": 3, "hardware": 32, "file-system": 2}`), fresh, refs)}, false},
	} {
		vector, allowed := claims.Get(payloadOf(must(signer.EAR(test.results...))), "submods", "cpu0", "ear.trustworthiness-vector"), true
		for _, claim := range []string{"configuration", "executables", "hardware", "file-system"} {
			allowed = allowed && slices.Contains([]string{"0", "2", "3", "32"}, claims.Text(claims.Get(vector, claim)))
		}
		if allowed != test.want {
			t.Errorf("%s: the vector is %v", name, vector)
		}
	}
}
