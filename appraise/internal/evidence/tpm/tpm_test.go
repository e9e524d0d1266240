package tpm

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"encoding/hex"
	"os"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/format/initdata"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/trustee"
)

func mustVerify(t testing.TB, data []byte, opts evidence.Options) *evidence.Result {
	t.Helper()
	result, err := Verify(data, opts)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func wantRefusal(t testing.TB, data []byte, opts evidence.Options, reason string) {
	t.Helper()
	_, err := Verify(data, opts)
	et.WantRefusal(t, err, reason)
}

// fromSwtpm returns evidence that testdata/make.sh made, and options that it satisfies.
func fromSwtpm(t testing.TB, name, scheme string) ([]byte, evidence.Options) {
	t.Helper()
	data, err := os.ReadFile("testdata/" + name + ".json")
	if err != nil {
		t.Fatal(err)
	}
	text, err := os.ReadFile("testdata/" + scheme + ".pem")
	if err != nil {
		t.Fatal(err)
	}
	key, err := pki.ParsePublic(text)
	if err != nil {
		t.Fatal(err)
	}
	initData := sha256.Sum256([]byte("init"))
	return data, evidence.Options{Keys: []crypto.PublicKey{key}, ReportData: []byte("nonce"), InitData: initData[:]}
}

// testEveryChange flips each byte of the message, and a byte of each PCR, of upstream's evidence.
func testEveryChange(t *testing.T, data []byte, opts evidence.Options) {
	t.Helper()
	doc, err := parseEvidence(data)
	if err != nil {
		t.Fatal(err)
	}
	quote := doc.signed[mainBank]
	for i := range quote.message {
		wantRefusal(t, et.Edit(t, data, "tpm_quote.message", et.Flip(quote.message, i)), opts, evidence.BadSignature)
	}
	for n, pcr := range quote.pcrs {
		pcrs := et.At(et.Members(t, data), "tpm_quote.pcrs").([]any)
		pcrs[n] = hex.EncodeToString(et.Flip(pcr, n))
		wantRefusal(t, et.Edit(t, data, "tpm_quote.pcrs", pcrs), opts, evidence.PCRMismatch)
	}
	for i := range opts.ReportData {
		changed := opts
		changed.ReportData = et.Flip(opts.ReportData, i)
		wantRefusal(t, data, changed, evidence.ReportDataMismatch)
	}
}

func TestSample(t *testing.T) {
	const name = "tpm/evidence.json"
	data, facts := et.Sample(t, name), et.Expected(t, name)[name]
	doc, err := parseEvidence(data)
	if err != nil {
		t.Fatal(err)
	}
	opts := evidence.Options{Keys: []crypto.PublicKey{doc.key}, ReportData: facts.Bytes(t, "nonce")}
	want := facts["pcrs"].(map[string]any)
	want["report_data"], want["ak_public"] = facts["nonce"], et.Members(t, data)["ak_public"]
	et.WantClaims(t, mustVerify(t, data, opts).Claims, want)
	testEveryChange(t, data, opts)
}

func TestSignatureSchemes(t *testing.T) {
	for _, scheme := range []string{"rsassa", "rsapss", "ecdsa"} {
		t.Run(scheme, func(t *testing.T) {
			data, opts := fromSwtpm(t, scheme, scheme)
			if result := mustVerify(t, data, opts); !result.FreshnessChecked || !result.InitDataChecked {
				t.Errorf("wrong facts: %+v", result)
			}
			testEveryChange(t, data, opts)
			opts.InitData = make([]byte, 32)
			wantRefusal(t, data, opts, evidence.InitDataMismatch)
		})
	}
}

func TestPinning(t *testing.T) {
	data, opts := fromSwtpm(t, "rsassa", "rsapss")
	wantRefusal(t, data, opts, evidence.UntrustedKey)

	// Naming the pinned key is not enough.
	other, _ := fromSwtpm(t, "rsapss", "rsapss")
	wantRefusal(t, et.Edit(t, data, "ak_public", et.Members(t, other)["ak_public"]), opts, evidence.BadSignature)

	_, err := Verify(data, evidence.Options{})
	et.WantBadInput(t, err, "--evidence-key")
}

func TestPCRsAreNamedByTheSignedSelection(t *testing.T) {
	data, opts := fromSwtpm(t, "ecdsa", "ecdsa") // PCRs 7, 8 and 11
	zeros, pcr8 := strings.Repeat("0", 64), hex.EncodeToString(et.InitDataPCR(opts.InitData))
	et.WantClaims(t, mustVerify(t, data, opts).Claims, map[string]any{"pcr00": nil, "pcr01": nil, "pcr07": zeros, "pcr08": pcr8, "pcr11": zeros})

	// These have the quoted digest, but other boundaries.
	for _, pcrs := range [][]string{{zeros + pcr8, zeros}, {"", zeros + pcr8, zeros}} {
		wantRefusal(t, et.Edit(t, data, "tpm_quote.pcrs", pcrs), opts, evidence.PCRMismatch)
	}

	m := et.NewTPM(t)
	opts = evidence.Options{Keys: m.Keys()}
	m.Selection = []byte{0, 0, 0, 1, 0, 0x12, 3, 0xff, 0xff, 0xff} // SM3, whose values have 32 bytes too
	wantRefusal(t, m.Evidence(et.Guest{}), opts, evidence.PCRMismatch)
	m.Selection = []byte{0, 0, 0, 2, 0, 0x0b, 3, 0, 0, 0xff, 0, 0x0b, 3, 0xff, 0xff, 0} // PCRs 16 to 23 first
	_, err := Verify(m.Evidence(et.Guest{}), opts)
	et.WantBadInput(t, err, "one PCR bank")
}

func TestNonceSizes(t *testing.T) {
	m, digest := et.NewTPM(t), bytes.Repeat([]byte{7}, 48)
	opts := evidence.Options{Keys: m.Keys(), ReportData: digest}
	for _, size := range []int{32, 48, 64} {
		if !mustVerify(t, m.Evidence(et.Guest{ReportData: initdata.Fit(digest, size)}), opts).FreshnessChecked {
			t.Errorf("a nonce of %d bytes is not fresh", size)
		}
	}
	for _, nonce := range [][]byte{nil, digest[:1], digest[:31], initdata.Fit(digest[:32], 64)} {
		wantRefusal(t, m.Evidence(et.Guest{ReportData: nonce}), opts, evidence.ReportDataMismatch)
	}
}

func TestAnolis(t *testing.T) {
	data, opts := fromSwtpm(t, "anolis", "rsassa")
	pcr8 := hex.EncodeToString(et.InitDataPCR(opts.InitData))
	et.WantClaims(t, mustVerify(t, data, opts).Claims, map[string]any{"pcr08": pcr8, "pcrs.SHA256.8": nil})
	opts.Trustee = trustee.Anolis
	et.WantClaims(t, mustVerify(t, data, opts).Claims, map[string]any{
		"pcr08": nil, "pcrs.SHA256.8": pcr8, "pcrs.SHA1.17": strings.Repeat("f", 40), "report_data": "6e6f6e6365",
	})
	members := et.Members(t, data)
	wantRefusal(t, et.Edit(t, data, "quote.SHA1", et.At(members, "quote.SHA256")), opts, evidence.PCRMismatch)
	wantRefusal(t, et.Edit(t, data, "quote.SHA1.attest_sig", et.At(members, "quote.SHA256.attest_sig")), opts, evidence.BadSignature)
}

func TestMalformed(t *testing.T) {
	data, opts := fromSwtpm(t, "rsassa", "rsassa")
	for want, data := range map[string][]byte{
		`it needs "ak_public"`: []byte(`{"quote":{}}`),
		"ak_public: ":          et.Edit(t, data, "ak_public", "AAAA"),
		"not a TPMT_SIGNATURE": et.Edit(t, data, "tpm_quote.signature", "AAAA"),
		"limit of 1 MiB":       et.Edit(t, data, "tpm_quote.pcrs", make([]string, 400_000)),
		"should be hex":        et.Edit(t, data, "tpm_quote.pcrs", []string{"xy"}),
	} {
		_, err := Verify(data, opts)
		et.WantBadInput(t, err, want)
	}
}

func FuzzVerify(f *testing.F) {
	var keys []crypto.PublicKey
	for name, scheme := range map[string]string{"rsassa": "rsassa", "ecdsa": "ecdsa", "anolis": "rsassa"} {
		data, opts := fromSwtpm(f, name, scheme)
		f.Add(data)
		keys = append(keys, opts.Keys...)
	}
	initData := sha256.Sum256([]byte("init"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if result, err := Verify(data, evidence.Options{Keys: keys}); err == nil && !bytes.Equal(result.Digests["pcr08"], et.InitDataPCR(initData[:])) {
			t.Errorf("accepted the unsigned PCR %x", result.Digests["pcr08"])
		}
	})
}
