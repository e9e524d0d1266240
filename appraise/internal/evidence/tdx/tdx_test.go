package tdx

import (
	"bytes"
	"crypto/sha512"
	"crypto/x509"
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/trustee"
)

const efiAction = 0x80000007

var guest = et.Guest{
	Measurement: bytes.Repeat([]byte{0xfb}, 48), HostData: []byte("init"), ReportData: []byte("nonce"),
	Events: []et.Event{{Index: 1, Type: efiAction, Data: []byte("first")}, {Index: 3, Type: efiAction, Data: []byte("second")}},
}

func mustVerify(t testing.TB, data []byte, opts evidence.Options) *evidence.Result {
	t.Helper()
	result, err := Verify(data, opts)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func withLog(t testing.TB, quote, log []byte) []byte {
	t.Helper()
	return et.Edit(t, et.Edit(t, []byte("{}"), "quote", quote), "cc_eventlog", log)
}

func TestVersionsAndBindings(t *testing.T) {
	intel := et.NewIntel(t)
	for _, intel.Version = range []uint16{4, 5} {
		opts := evidence.Options{TestRoots: intel.Roots(), Collateral: intel.Collateral(), ReportData: guest.ReportData, InitData: guest.HostData}
		data := intel.Evidence(guest)
		result := mustVerify(t, data, opts)
		want := []string{"quote-signature", "intel-chain", "quoting-enclave", "revocation", "tcb-status", "event-log", "report-data", "init-data"}
		if !slices.Equal(result.Checks, want) || !bytes.Equal(result.Digests["mr_td"], guest.Measurement) || result.Debug || !result.FreshnessChecked {
			t.Errorf("wrong facts: %+v", result)
		}
		et.WantClaims(t, result.Claims, map[string]any{
			"platform_instance_id": "0f0e0d0c0b0a09080706050403020100", "is_dynamic_platform": true, "is_cached_keys": false,
			"tcb_date": "2019-11-12T00:00:00Z", "pck_crl_num": 1,
		})

		opts.InitData = []byte("other")
		_, err := Verify(data, opts)
		et.WantRefusal(t, err, evidence.InitDataMismatch)
		opts.ReportData = []byte("other")
		_, err = Verify(data, opts)
		et.WantRefusal(t, err, evidence.ReportDataMismatch)
	}
	if !mustVerify(t, intel.Quote(et.Guest{Debug: true}), evidence.Options{TestRoots: intel.Roots()}).Debug {
		t.Error("a debug guest is not marked")
	}
}

func TestSelfMadeRoot(t *testing.T) {
	intel, other := et.NewIntel(t), et.NewIntel(t)
	for _, opts := range []evidence.Options{{}, {Certs: intel.Roots()}, {TestRoots: other.Roots()}} {
		_, err := Verify(intel.Quote(guest), opts)
		et.WantRefusal(t, err, evidence.UntrustedRoot)
	}
	intel.Root = other.Root // The trusted root, appended to a chain that it did not sign.
	_, err := Verify(intel.Quote(guest), evidence.Options{TestRoots: other.Roots()})
	et.WantRefusal(t, err, evidence.BadChain)
}

func TestHomeMadeQuotingEnclave(t *testing.T) {
	for _, at := range []int{48, 128, 256} { // debug, signer, product
		intel := et.NewIntel(t)
		intel.QEReport[at] ^= 2
		_, err := Verify(intel.Quote(guest), evidence.Options{TestRoots: intel.Roots()})
		et.WantRefusal(t, err, evidence.UntrustedPlatform)
	}
}

func TestEventLog(t *testing.T) {
	intel := et.NewIntel(t)
	quote, opts := intel.Quote(guest), evidence.Options{TestRoots: intel.Roots()}
	for _, events := range [][]et.Event{
		guest.Events[:1],
		append(slices.Clone(guest.Events), et.Event{Index: 4, Type: efiAction}),
		{guest.Events[0], {Index: 3, Type: efiAction, Data: []byte("other")}},
	} {
		_, err := Verify(withLog(t, quote, et.EventLog(events)), opts)
		et.WantRefusal(t, err, evidence.EventLogMismatch)
	}
	unmeasured := append([]et.Event{{Index: 0, Type: efiAction}, {Index: 2, Type: 3}}, guest.Events...)
	if events := mustVerify(t, withLog(t, quote, et.EventLog(unmeasured)), opts).Claims["uefi_event_logs"].([]any); len(events) != 2 {
		t.Errorf("the policy sees events that extend no register: %v", events)
	}
	opts.Trustee = trustee.V013
	et.WantClaims(t, mustVerify(t, intel.Evidence(guest), opts).Claims, map[string]any{"uefi_event_logs": nil, "ccel": map[string]any{}})
}

// A replay sees only digests, and policies read the text of the agent's events.
func TestRewrittenAgentEvent(t *testing.T) {
	const eventTag, pulled = 6, "LEAA\x15\x00\x00\x00example.com Pull evil"
	intel := et.NewIntel(t)
	data := intel.Evidence(et.Guest{Events: []et.Event{{Index: 4, Type: eventTag, Data: []byte(pulled)}}})
	opts := evidence.Options{TestRoots: intel.Roots()}
	event := mustVerify(t, data, opts).Claims["uefi_event_logs"].([]any)[0].(map[string]any)
	et.WantClaims(t, event, map[string]any{"details.data.content": "evil"})

	digest := sha512.Sum384([]byte(pulled))
	rewritten := et.Event{Index: 4, Type: eventTag, Data: []byte(strings.Replace(pulled, "evil", "good", 1)), Digest: digest[:]}
	_, err := Verify(et.Edit(t, data, "cc_eventlog", et.EventLog([]et.Event{rewritten})), opts)
	et.WantRefusal(t, err, evidence.EventLogMismatch)
}

func TestAgentLog(t *testing.T) {
	lines := []string{"INIT sha384/" + strings.Repeat("00", 48), "example.com Pull alpine", "example.com Pull busybox"}
	var rtmr [48]byte
	for _, line := range lines {
		digest := sha512.Sum384([]byte(line))
		rtmr = sha512.Sum384(append(rtmr[:], digest[:]...))
	}
	intel := et.NewIntel(t)
	intel.RTMR3 = rtmr[:]
	data, opts := intel.Evidence(guest), evidence.Options{TestRoots: intel.Roots()}
	result := mustVerify(t, et.Edit(t, data, "aa_eventlog", strings.Join(lines, "\n")+"\n"), opts)
	et.WantClaims(t, result.Claims, map[string]any{"aael": map[string]any{"example.com/Pull": []string{"alpine", "busybox"}}})

	for _, log := range []string{"", strings.Join(lines[:2], "\n")} {
		_, err := Verify(et.Edit(t, data, "aa_eventlog", log), opts)
		et.WantRefusal(t, err, evidence.EventLogMismatch)
	}

	// A guest measures a new first line, to disown the events before it.
	restart := "INIT sha384/" + hex.EncodeToString(rtmr[:])
	digest := sha512.Sum384([]byte(restart))
	rtmr = sha512.Sum384(append(rtmr[:], digest[:]...))
	_, err := Verify(et.Edit(t, withLog(t, intel.Quote(guest), nil), "aa_eventlog", restart), opts)
	et.WantRefusal(t, err, evidence.EventLogMismatch)
}

// setStatus changes the status of the newest platform level.
func setStatus(i *et.Intel, status string) {
	const date = `"2019-11-12T00:00:00Z","tcbStatus":"`
	i.TCBInfo = strings.Replace(i.TCBInfo, date+"UpToDate", date+status, 1)
}

func TestRating(t *testing.T) {
	for name, test := range map[string]struct {
		change     func(*et.Intel)
		status     string
		advisories string
	}{
		"current":               {func(*et.Intel) {}, "UpToDate", ""},
		"old microcode":         {func(i *et.Intel) { i.TCBSVN[2] = 2 }, "OutOfDate", "TEST-SA-1"},
		"old module":            {func(i *et.Intel) { i.TCBSVN[0] = 4 }, "OutOfDate", "TEST-SA-2"},
		"old enclave":           {func(i *et.Intel) { i.QEReport[258] = 3 }, "OutOfDate", "TEST-SA-3"},
		"version 0 module":      {func(i *et.Intel) { i.TCBSVN = []byte{5, 0, 3} }, "UpToDate", ""},
		"old version 0 module":  {func(i *et.Intel) { i.TCBSVN = []byte{4, 0, 3} }, "OutOfDate", "TEST-SA-1"},
		"hardening":             {func(i *et.Intel) { setStatus(i, "SWHardeningNeeded") }, "SWHardeningNeeded", ""},
		"configuration and old": {func(i *et.Intel) { setStatus(i, "ConfigurationNeeded"); i.TCBSVN[0] = 5 }, "OutOfDateConfigurationNeeded", "TEST-SA-2"},
		"updated since launch":  {func(i *et.Intel) { i.Version, i.TCBSVN = 5, []byte{4, 1, 2} }, "TDRelaunchAdvised", "TEST-SA-1 TEST-SA-2"},
		"not updated enough":    {func(i *et.Intel) { i.Version, i.TCBSVN[0], i.TCBSVN2[0] = 5, 4, 5 }, "OutOfDate", "TEST-SA-2"},
	} {
		t.Run(name, func(t *testing.T) {
			intel := et.NewIntel(t)
			test.change(intel)
			tcb := mustVerify(t, intel.Quote(guest), evidence.Options{TestRoots: intel.Roots(), Collateral: intel.Collateral()}).TCB
			if !tcb.Checked || tcb.Status != test.status || strings.Join(tcb.Advisories, " ") != test.advisories {
				t.Errorf("got %+v, want %s with %q", tcb, test.status, test.advisories)
			}
		})
	}
}

func TestCollateralRefusals(t *testing.T) {
	edit := func(old, replacement string) func(*et.Intel) {
		return func(i *et.Intel) {
			i.TCBInfo, i.QEIdentity = strings.ReplaceAll(i.TCBInfo, old, replacement), strings.ReplaceAll(i.QEIdentity, old, replacement)
		}
	}
	for name, test := range map[string]struct {
		change func(*et.Intel)
		reason string
	}{
		"revoked level":       {func(i *et.Intel) { setStatus(i, "Revoked") }, evidence.TCBRevoked},
		"unknown status":      {func(i *et.Intel) { setStatus(i, "Fine") }, evidence.TCBUnsupported},
		"ancient microcode":   {func(i *et.Intel) { i.TCBSVN[2] = 1 }, evidence.TCBUnsupported},
		"ancient module":      {func(i *et.Intel) { i.TCBSVN[0] = 3 }, evidence.TCBUnsupported},
		"ancient enclave":     {func(i *et.Intel) { i.QEReport[258] = 1 }, evidence.TCBUnsupported},
		"ancient PCE":         {edit(`"pcesvn":13`, `"pcesvn":14`), evidence.TCBUnsupported},
		"ancient processor":   {edit(`{"svn":5}],"pcesvn"`, `{"svn":6}],"pcesvn"`), evidence.TCBUnsupported},
		"unknown module":      {func(i *et.Intel) { i.TCBSVN[1] = 2 }, evidence.UntrustedPlatform},
		"module signer":       {edit(`"mrsigner":"00`, `"mrsigner":"01`), evidence.UntrustedPlatform},
		"enclave attributes":  {func(i *et.Intel) { i.QEReport[48] ^= 0x10 }, evidence.UntrustedPlatform},
		"enclave miscselect":  {func(i *et.Intel) { i.QEReport[16] = 1 }, evidence.UntrustedPlatform},
		"revoked PCK":         {func(i *et.Intel) { i.Revoked = []*x509.Certificate{i.PCK.Cert} }, evidence.CertificateRevoked},
		"revoked authority":   {func(i *et.Intel) { i.Revoked = []*x509.Certificate{i.CA.Cert} }, evidence.CertificateRevoked},
		"revoked signer":      {func(i *et.Intel) { i.Revoked = []*x509.Certificate{i.TCBSigner.Cert} }, evidence.CertificateRevoked},
		"signed by a PCK":     {func(i *et.Intel) { i.TCBSigner = i.PCK }, evidence.BadCollateral},
		"self-made signer":    {func(i *et.Intel) { i.TCBSigner = et.NewIntel(t).TCBSigner }, evidence.BadChain},
		"SGX's TCB Info":      {edit(`"id":"TDX"`, `"id":"SGX"`), evidence.BadCollateral},
		"SGX's QE Identity":   {edit(`"TD_QE"`, `"QE"`), evidence.BadCollateral},
		"another FMSPC":       {edit("B0C06F", "90C06F"), evidence.BadCollateral},
		"past its next issue": {edit(`"nextUpdate":"2070`, `"nextUpdate":"2021`), evidence.CollateralExpired},
	} {
		t.Run(name, func(t *testing.T) {
			intel := et.NewIntel(t)
			test.change(intel)
			_, err := Verify(intel.Quote(guest), evidence.Options{TestRoots: intel.Roots(), Collateral: intel.Collateral()})
			et.WantRefusal(t, err, test.reason)
		})
	}
}

func TestMalformed(t *testing.T) {
	intel := et.NewIntel(t)
	quote, opts := intel.Quote(guest), evidence.Options{TestRoots: intel.Roots()}
	for n := range len(quote) {
		if _, err := parseQuote(quote[:n]); err == nil {
			t.Fatalf("the first %d bytes pass for a quote", n)
		}
	}
	for want, data := range map[string][]byte{
		"cut off":                       quote[:700],
		"its version is 3":              slices.Concat([]byte{3}, quote[1:]),
		"not TDX's":                     et.Flip(quote, 4),
		`no "quote"`:                    []byte(`{"attestation_report":{}}`),
		"should be base64":              []byte(`{"quote":"?"}`),
		"cc_eventlog: not an event log": withLog(t, quote, []byte("log")),
		"aa_eventlog: the first line":   et.Edit(t, withLog(t, quote, nil), "aa_eventlog", "INIT sha256/00"),
	} {
		_, err := Verify(data, opts)
		et.WantBadInput(t, err, want)
	}
	for want, collateral := range map[string][]byte{
		"collateral: is empty":      {},
		`it needs "tcb_info"`:       []byte("{}"),
		"pck_crl: not a revocation": et.Edit(t, intel.Collateral(), "pck_crl", "00"),
	} {
		opts.Collateral = collateral
		_, err := Verify(quote, opts)
		et.WantBadInput(t, err, want)
	}
}

func FuzzVerify(f *testing.F) {
	roots, collateral := et.FixtureCerts(f, "roots.pem"), et.Fixture(f, "tdx-collateral.json")
	f.Add(et.Fixture(f, "tdx.json"), collateral)
	f.Add(et.Fixture(f, "tdx-v5.bin"), collateral)
	want := mustVerify(f, et.Fixture(f, "tdx.json"), evidence.Options{TestRoots: roots}).Digests["mr_td"]
	f.Fuzz(func(t *testing.T, data, collateral []byte) {
		result, err := Verify(data, evidence.Options{TestRoots: roots, Collateral: collateral})
		if err == nil && !bytes.Equal(result.Digests["mr_td"], want) {
			t.Errorf("accepted the unsigned measurement %x", result.Digests["mr_td"])
		}
	})
}

// A fuzzer cannot get past the signatures to these two parsers.
func FuzzSignedParts(f *testing.F) {
	extensions := et.NewIntel(f).PCK.Cert.Extensions
	sgx := extensions[len(extensions)-1]
	f.Add(sgx.Value)
	f.Add([]byte("INIT sha384/" + strings.Repeat("00", 48) + "\na b c\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		cert := &x509.Certificate{}
		cert.Extensions = append(cert.Extensions, sgx)
		cert.Extensions[0].Value = data
		if p, err := parsePlatform(cert); err == nil && !bytes.Contains(data, p.fmspc) {
			t.Errorf("FMSPC %x is not in the extension", p.fmspc)
		}
		var rtmr [48]byte
		if _, err := replayAgentLog(string(data), &rtmr); err == nil && evidence.IsZero(rtmr[:]) {
			t.Error("the log extended nothing")
		}
	})
}
