package tdx

import (
	"crypto"
	"crypto/x509"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/uefi"
	"github.com/rvctl/rvctl/internal/format/eventlog"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/trustee"
)

// sample returns a real quote, options under which it verifies, and what is known of it.
func sample(t testing.TB, name string) ([]byte, evidence.Options, et.Facts) {
	t.Helper()
	name = "tdx/" + name + "-quote.bin"
	facts := et.Expected(t, name)[name]
	return et.Sample(t, name), evidence.Options{Time: facts.Time(t, "valid.use")}, facts
}

func TestSampleClaims(t *testing.T) {
	for _, name := range []string{"trustee-v4", "trustee-v5", "gce-cos113-v4", "phala-v4", "phala-v5"} {
		t.Run(name, func(t *testing.T) {
			quote, opts, facts := sample(t, name)
			opts.ReportData, opts.InitData = facts.Bytes(t, "report_data"), facts.Bytes(t, "mr_config_id")
			result := mustVerify(t, quote, opts)
			want := map[string]any{"td_attributes.debug": facts["debug"], "quote.header.version": "0" + facts.Text("version") + "00", "tcb_status": nil}
			for _, f := range tdx15Fields {
				want["quote.body."+f.name] = facts[f.name]
			}
			if facts["body_type"] != nil {
				want["quote.type"], want["quote.size"] = "0300", "88020000"
			}
			et.WantClaims(t, result.Claims, want)
			if result.Debug != facts["debug"] || result.TCB.Checked || slices.Contains(result.Checks, "tcb-status") {
				t.Errorf("wrong facts: debug %t, TCB %+v, checks %q", result.Debug, result.TCB, result.Checks)
			}
			opts.Time = opts.Time.AddDate(8, 0, 0)
			_, err := Verify(quote, opts)
			et.WantRefusal(t, err, evidence.CertificateExpired)
		})
	}
}

// Trustee's own claims join a quote with a log that does not belong to it.
func TestClaimsEqualTrustees(t *testing.T) {
	quote, opts, _ := sample(t, "trustee-v4")
	rawLog := et.Sample(t, "tdx/trustee-tdshim-ccel.bin")
	log, err := eventlog.Parse(rawLog)
	if err != nil {
		t.Fatal(err)
	}
	claims, want := mustVerify(t, quote, opts).Claims, et.Members(t, et.Sample(t, "tdx/trustee-v4-claims.json"))
	claims["uefi_event_logs"] = uefi.Claims(log.Events, crypto.SHA384)
	et.WantClaims(t, claims, want)
	if got := slices.Sorted(maps.Keys(claims)); len(got) != len(want) {
		t.Errorf("claims are %q", got)
	}
	et.WantClaims(t, uefi.Summary(log.Events), map[string]any{
		"kernel":            "5b7aa6572f649714ff00b6a2b9170516a068fd1a0ba72aa8de27574131d454e6396d3bfa1727d9baf421618a942977fa",
		"kernel_parameters": map[string]any{"root": "/dev/vda1", "console": "hvc0", "rw": nil},
	})

	_, err = Verify(withLog(t, quote, rawLog), opts)
	et.WantRefusal(t, err, evidence.EventLogMismatch)
}

func TestSampleEventLog(t *testing.T) {
	quote, opts, _ := sample(t, "gce-cos113-v4")
	result := mustVerify(t, withLog(t, quote, et.Sample(t, "tdx/gce-cos113-ccel.bin")), opts)
	if events := result.Claims["uefi_event_logs"].([]any); len(events) != 43 || !slices.Contains(result.Checks, "event-log") {
		t.Errorf("%d events, checks %q", len(events), result.Checks)
	}
}

func TestSampleCollateral(t *testing.T) {
	quote, opts, facts := sample(t, "phala-v4")
	collateral := et.Sample(t, "tdx/phala-v4-collateral.json")
	opts.Collateral = collateral
	result := mustVerify(t, quote, opts)
	et.WantClaims(t, result.Claims, map[string]any{
		"tcb_status": facts["platform_tcb_level"], "tcb_date": "2024-03-13T00:00:00Z", "tcb_eval_num": 17, "advisory_ids": []string{},
		"collateral_expiration_status": "0", "sgx_type": "Scalable",
		"latest_issue_date": facts.Text("valid.from"), "earliest_expiration_date": facts.Text("valid.until"),
	})
	if !result.TCB.Checked || result.TCB.Status != evidence.UpToDate {
		t.Errorf("TCB is %+v", result.TCB)
	}
	opts.Trustee = trustee.Anolis
	et.WantClaims(t, mustVerify(t, quote, opts).Claims, map[string]any{
		"tcb_status": nil, "td_attributes": nil,
		"tcb_verification.tcb_status": "UpToDate", "tcb_verification.tcb_status_code": 0, "tcb_verification.collateral_expired": false,
	})

	members := et.Members(t, collateral)
	for member, change := range map[string][2]string{
		"tcb_info": {"OutOfDate", "UpToDate"}, "qe_identity": {`"isvsvn":4`, `"isvsvn":0`},
		"tcb_info_signature": {"027e", "027f"}, "qe_identity_signature": {"d6d7", "d6d8"},
		"root_ca_crl": {"170d3235", "170d3234"}, "pck_crl": {"170d3235", "170d3234"},
	} {
		opts.Collateral = et.Edit(t, collateral, member, strings.Replace(members.Text(member), change[0], change[1], 1))
		_, err := Verify(quote, opts)
		et.WantRefusal(t, err, evidence.BadCollateral)
	}
	opts.Collateral = collateral
	for _, at := range []time.Time{facts.Time(t, "valid.from").Add(-time.Second), facts.Time(t, "valid.until").Add(time.Second)} {
		opts.Time = at
		_, err := Verify(quote, opts)
		et.WantRefusal(t, err, evidence.CollateralExpired)
	}
}

func TestSampleBelowEveryLevel(t *testing.T) {
	quote, opts, _ := sample(t, "phala-v5")
	opts.Collateral = et.Sample(t, "tdx/phala-v5-collateral.json")
	_, err := Verify(quote, opts)
	et.WantRefusal(t, err, evidence.TCBUnsupported)

	otherPlatform, _, _ := sample(t, "phala-v4")
	_, err = Verify(otherPlatform, opts)
	et.WantRefusal(t, err, evidence.BadCollateral)
}

func TestSampleWithAnyByteFlipped(t *testing.T) {
	for _, name := range []string{"trustee-v4", "trustee-v5"} {
		quote, opts, _ := sample(t, name)
		original, _, err := VerifyQuote(quote, opts)
		if err != nil {
			t.Fatal(err)
		}
		for i := range quote {
			changed, _, err := VerifyQuote(et.Flip(quote, i), opts)
			switch {
			case i >= 54 && i < len(original.signed):
				et.WantRefusal(t, err, evidence.BadSignature)
			case err == nil && (i < 1500 || !slices.EqualFunc(changed.chain, original.chain, (*x509.Certificate).Equal)):
				// PEM has bytes that carry nothing, so only what it decodes to must be the same.
				t.Fatalf("%s: byte %d can be changed", name, i)
			}
		}
	}
}
