package snp

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-sev-guest/abi"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/trustee"
)

var guest = et.Guest{Measurement: bytes.Repeat([]byte{0xfb}, 48), HostData: []byte("init"), ReportData: []byte("nonce")}

func options(amd *et.AMD) evidence.Options {
	return evidence.Options{TestRoots: amd.Roots(), Certs: amd.Certs()}
}

func mustVerify(t testing.TB, data []byte, opts evidence.Options) *evidence.Result {
	t.Helper()
	result, err := Verify(data, opts)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func TestProductsAndKeys(t *testing.T) {
	for product, fmc := range map[string]any{et.Milan: nil, et.Genoa: nil, et.Turin: et.FMC} {
		vcek := et.NewAMD(t, product)
		for _, amd := range []*et.AMD{vcek, vcek.WithVLEK()} {
			result := mustVerify(t, amd.Evidence(guest), evidence.Options{TestRoots: amd.Roots()})
			et.WantClaims(t, result.Claims, map[string]any{
				"reported_tcb_fmc": fmc, "reported_tcb_bootloader": et.Bootloader, "reported_tcb_tee": et.TEE,
				"reported_tcb_snp": et.SNP, "reported_tcb_microcode": et.Microcode,
			})
			if !bytes.Equal(result.Digests["measurement"], guest.Measurement) || result.Debug || result.FreshnessChecked || result.InitDataChecked {
				t.Errorf("%s: wrong facts: %+v", product, result)
			}
			if want := []string{"report-signature", "amd-chain", "certified-tcb"}; !slices.Equal(result.Checks, want) {
				t.Errorf("%s: checks are %q, want %q", product, result.Checks, want)
			}
		}
	}
}

func TestEncodings(t *testing.T) {
	amd := et.NewAMD(t, et.Milan)
	debug := guest
	debug.Debug = true
	inHex, inBase64 := strings.Repeat("fb", 48), strings.Repeat("+/v7", 16)
	for version, want := range map[trustee.Version][]any{
		trustee.Newest: {inHex, 10, true, false, "696e6974" + strings.Repeat("0", 56)},
		trustee.V017:   {inBase64, 10, true, false, "aW5pd" + strings.Repeat("A", 38) + "="},
		trustee.V013:   {inBase64, "10", "1", "0", "aW5pd" + strings.Repeat("A", 38) + "="},
		trustee.Anolis: {inBase64, "10", "1", "0", nil},
	} {
		result := mustVerify(t, amd.Evidence(debug), evidence.Options{TestRoots: amd.Roots(), Trustee: version})
		et.WantClaims(t, result.Claims, map[string]any{
			"measurement": want[0], "reported_tcb_bootloader": want[1], "policy_debug_allowed": want[2], "policy_migrate_ma": want[3], "init_data": want[4],
		})
		if !result.Debug {
			t.Errorf("%v: a debug guest is not marked", version)
		}
	}
}

func extendedReport(amd *et.AMD) []byte {
	var table abi.CertTable
	for guid, cert := range map[string]*x509.Certificate{abi.VcekGUID: amd.Leaf.Cert, abi.AskGUID: amd.ASK.Cert} {
		entry := abi.CertTableEntry{RawCert: cert.Raw}
		_ = entry.GUID.UnmarshalText([]byte(guid))
		table.Entries = append(table.Entries, entry)
	}
	return append(amd.Report(guest), table.Marshal()...)
}

func TestRawForms(t *testing.T) {
	amd := et.NewAMD(t, et.Genoa)
	raw := amd.Report(guest)
	for _, data := range [][]byte{
		raw, slices.Concat(raw, make([]byte, 2816)), []byte(hex.EncodeToString(raw) + "\n"), []byte(base64.StdEncoding.EncodeToString(raw)),
	} {
		et.WantClaims(t, mustVerify(t, data, options(amd)).Claims, map[string]any{"measurement": strings.Repeat("fb", 48)})
	}
	mustVerify(t, extendedReport(amd), evidence.Options{TestRoots: amd.Roots()})
}

func TestBindings(t *testing.T) {
	amd := et.NewAMD(t, et.Milan)
	long := bytes.Repeat([]byte{7}, 80)
	opts := options(amd)
	opts.ReportData, opts.InitData = long, long[:48]
	result := mustVerify(t, amd.Report(et.Guest{ReportData: long, HostData: long}), opts)
	if !result.FreshnessChecked || !result.InitDataChecked || !slices.Equal(result.Checks[3:], []string{"report-data", "init-data"}) {
		t.Errorf("long values, cut to fit: %+v", result)
	}

	opts.ReportData, opts.InitData = []byte("nonc"), nil
	_, err := Verify(amd.Report(guest), opts)
	et.WantRefusal(t, err, evidence.ReportDataMismatch)

	opts.ReportData, opts.InitData = guest.ReportData, []byte("other")
	_, err = Verify(amd.Report(guest), opts)
	et.WantRefusal(t, err, evidence.InitDataMismatch)

	opts.ReportData, opts.InitData = []byte{}, nil
	if mustVerify(t, amd.Report(et.Guest{}), opts).FreshnessChecked {
		t.Error("an empty nonce counts as fresh")
	}
}

func TestSelfMadeRoot(t *testing.T) {
	amd, other := et.NewAMD(t, et.Milan), et.NewAMD(t, et.Milan)
	mustVerify(t, amd.Evidence(guest), options(amd)) // Remembered signatures must not carry the trust over.
	for name, opts := range map[string]evidence.Options{
		"leaf alone":    {Certs: amd.Certs()[:1]},
		"whole chain":   {Certs: append(amd.Certs(), amd.ARK.Cert)},
		"another's ASK": {Certs: []*x509.Certificate{amd.Leaf.Cert, other.ASK.Cert}, TestRoots: other.Roots()},
	} {
		t.Run(name, func(t *testing.T) {
			for _, data := range [][]byte{amd.Report(guest), amd.Evidence(guest)} {
				_, err := Verify(data, opts)
				et.WantRefusal(t, err, evidence.UntrustedRoot)
			}
		})
	}
}

// These reports are signed by the right key, as if it had leaked.
func TestReportThatContradictsItsCertificate(t *testing.T) {
	for product, levels := range map[string][]int{et.Genoa: {0, 1, 6, 7}, et.Turin: {0, 1, 2, 3, 7}} {
		amd := et.NewAMD(t, product)
		offsets := []int{0x1a0, 0x1df, 0x48}
		for _, level := range levels {
			offsets = append(offsets, 0x180+level)
		}
		for _, at := range offsets {
			report := amd.Report(guest)
			report[at] ^= 4
			_, err := Verify(amd.Sign(report), options(amd))
			et.WantRefusal(t, err, evidence.WrongCertificate)
		}
		masked := amd.Report(guest)
		clear(masked[0x1a0:0x1e0])
		mustVerify(t, amd.Sign(masked), options(amd))
	}
}

func TestVMPL(t *testing.T) {
	amd := et.NewAMD(t, et.Milan)
	if result := mustVerify(t, amd.Report(et.Guest{VMPL: 2}), options(amd)); result.VMPL != 2 {
		t.Errorf("VMPL is %d, want 2", result.VMPL)
	}
	_, err := Verify(amd.Report(et.Guest{VMPL: 0xffffffff}), options(amd))
	et.WantRefusal(t, err, evidence.WrongVMPL)
}

func TestRevocation(t *testing.T) {
	amd := et.NewAMD(t, et.Milan)
	report, opts := amd.Report(guest), options(amd)
	clean, turin := amd.ARK.CRL(et.NotAfter), et.NewAMD(t, et.Turin).ARK.CRL(et.NotAfter)
	opts.CRLs = []*x509.RevocationList{turin, clean}
	if checks := mustVerify(t, report, opts).Checks; !slices.Contains(checks, "revocation") {
		t.Errorf("checks are %q", checks)
	}
	for name, test := range map[string]struct {
		reason string
		crls   []*x509.RevocationList
	}{
		"revoked ASK":     {evidence.CertificateRevoked, []*x509.RevocationList{clean, amd.ARK.CRL(et.NotAfter, amd.ASK.Cert)}},
		"revoked leaf":    {evidence.CertificateRevoked, []*x509.RevocationList{clean, amd.ASK.CRL(et.NotAfter, amd.Leaf.Cert)}},
		"stale":           {evidence.CollateralExpired, []*x509.RevocationList{amd.ARK.CRL(et.NotBefore.Add(time.Hour))}},
		"another product": {evidence.BadCollateral, []*x509.RevocationList{turin}},
		"forged":          {evidence.BadCollateral, []*x509.RevocationList{et.NewAMD(t, et.Milan).ARK.CRL(et.NotAfter)}},
	} {
		t.Run(name, func(t *testing.T) {
			opts.CRLs = test.crls
			_, err := Verify(report, opts)
			et.WantRefusal(t, err, test.reason)
		})
	}
}

func TestMalformed(t *testing.T) {
	amd := et.NewAMD(t, et.Milan)
	good, raw := amd.Evidence(guest), amd.Report(guest)
	future, overflow := slices.Clone(raw), extendedReport(amd)
	future[0] = 6
	copy(overflow[ReportSize+20:], "\xff\xff\xff\xff")
	for want, data := range map[string][]byte{
		"Azure HCL report":              slices.Concat([]byte("HCLA"), make([]byte, 28), raw),
		"unsupported version 6":         future,
		"unsupported version 7":         []byte(`{"attestation_report": {"version": 7}}`),
		"is empty":                      nil,
		"has only 1183":                 raw[:1183],
		"not a certificate table":       append(slices.Clone(raw), '\n'),
		"lies past its end":             overflow,
		`no "attestation_report"`:       []byte(`{"quote":"AA=="}`),
		"give it with --certs":          et.Edit(t, good, "cert_chain", nil),
		`"measurement" has 2 bytes`:     et.Edit(t, good, "attestation_report.measurement", []int{1, 2}),
		`unknown cert_type "vcek"`:      bytes.Replace(good, []byte(`"VCEK"`), []byte(`"vcek"`), 1),
		"numbers from 0 to 255":         et.Edit(t, good, "attestation_report.host_data", []int{256}),
		"cert_chain: not a certificate": et.Edit(t, good, "cert_chain", []any{map[string]any{"cert_type": "VCEK", "data": []int{1}}}),
	} {
		_, err := Verify(data, evidence.Options{TestRoots: amd.Roots()})
		et.WantBadInput(t, err, want)
	}
}

func FuzzVerify(f *testing.F) {
	opts := evidence.Options{TestRoots: et.FixtureCerts(f, "roots.pem"), Certs: et.FixtureCerts(f, "snp-certs.pem")}
	f.Add(et.Fixture(f, "snp.json"))
	f.Add(et.Fixture(f, "snp-turin-vlek.bin"))
	f.Add(extendedReport(et.NewAMD(f, et.Milan)))
	f.Add([]byte(`{"attestation_report":{"_reserved_1":[1],"current_tcb":{"_reserved":[]}},"cert_chain":[{"cert_type":{"OTHER":""}}]}`))
	want := mustVerify(f, et.Fixture(f, "snp.json"), opts).Digests["measurement"]
	f.Fuzz(func(t *testing.T, data []byte) {
		if result, err := Verify(data, opts); err == nil && !bytes.Equal(result.Digests["measurement"], want) {
			t.Errorf("accepted the unsigned measurement %x", result.Digests["measurement"])
		}
	})
}
