package snp

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/trustee"
)

// forEachSample runs test on real evidence, with options under which it verifies.
func forEachSample(t *testing.T, test func(*testing.T, []byte, evidence.Options, et.Facts)) {
	for name, facts := range et.Expected(t, "snp/") {
		t.Run(name, func(t *testing.T) {
			opts := evidence.Options{Time: facts.Time(t, "valid.use")}
			if with, ok := facts["with"].([]any); ok {
				opts.Certs = []*x509.Certificate{sampleCert(t, with[0].(string))}
			}
			test(t, et.Sample(t, name), opts, facts)
		})
	}
}

func TestSampleClaims(t *testing.T) {
	forEachSample(t, func(t *testing.T, data []byte, opts evidence.Options, facts et.Facts) {
		if sum := sha256.Sum256(testkit.Must(parseEvidence(data)).raw); hex.EncodeToString(sum[:]) != facts.Text("raw_report_sha256") {
			t.Fatalf("the report's bytes have digest %x", sum)
		}
		opts.ReportData, opts.InitData = facts.Bytes(t, "report_data"), facts.Bytes(t, "host_data")
		result := mustVerify(t, data, opts)
		if result.Unchecked != nil {
			t.Errorf("%q went unchecked", result.Unchecked)
		}
		policy, _ := strconv.ParseUint(facts.Text("policy"), 0, 64)
		platform := int(facts["plat_info"].(float64))
		want := map[string]any{
			"measurement": facts["measurement"], "report_data": facts["report_data"], "init_data": facts["host_data"],
			"chip_id": facts["chip_id"], "vmpl": facts["vmpl"], "policy_debug_allowed": facts["debug_allowed"],
			"policy_abi_minor": policy & 0xff, "policy_abi_major": 0, "policy_smt_allowed": true,
			"platform_smt_enabled": platform&1 != 0, "platform_tsme_enabled": platform&2 != 0,
		}
		for _, part := range []string{"fmc", "bootloader", "tee", "snp", "microcode"} {
			want["reported_tcb_"+part] = et.At(facts, "reported_tcb."+part)
		}
		et.WantClaims(t, result.Claims, want)

		opts.Trustee = trustee.V017
		et.WantClaims(t, mustVerify(t, data, opts).Claims, map[string]any{"measurement": facts["measurement_base64"]})
	})
}

func TestSampleValidity(t *testing.T) {
	forEachSample(t, func(t *testing.T, data []byte, opts evidence.Options, facts et.Facts) {
		// The first call fills the cache of signatures, which must not excuse the dates.
		mustVerify(t, data, opts)
		for _, at := range []time.Time{facts.Time(t, "valid.from").Add(-time.Second), facts.Time(t, "valid.until").Add(time.Second)} {
			opts.Time = at
			_, err := Verify(data, opts)
			et.WantRefusal(t, err, evidence.CertificateExpired)
		}
	})
}

func TestSampleWithAnyByteFlipped(t *testing.T) {
	forEachSample(t, func(t *testing.T, data []byte, opts evidence.Options, _ et.Facts) {
		doc := testkit.Must(parseEvidence(data))
		opts.Certs = append(opts.Certs, doc.certs...)
		mustVerify(t, doc.raw, opts)
		for i := range doc.raw {
			if _, err := Verify(et.Flip(doc.raw, i), opts); i > 0 && i < 4 {
				et.WantBadInput(t, err, "unsupported version")
			} else {
				et.WantRefusal(t, err, evidence.BadSignature, evidence.WrongCertificate)
			}
		}
	})
}

func TestSampleCertificateWithAnyByteFlipped(t *testing.T) {
	report, vcek := et.Sample(t, "snp/turin-report.bin"), et.Sample(t, "snp/turin-vcek.der")
	at := et.Expected(t, "snp/")["snp/turin-report.bin"].Time(t, "valid.use")
	for i := range vcek {
		if certs, err := pki.ParseCertificates(et.Flip(vcek, i)); err == nil {
			_, err := Verify(report, evidence.Options{Time: at, Certs: certs})
			et.WantRefusal(t, err, evidence.UntrustedRoot, evidence.WrongCertificate, evidence.BadSignature)
		}
	}
}

// The built-in certificates are the ones that Trustee ships, and one set of
// certificates serves every report.
func TestSamplesWithEveryCertificate(t *testing.T) {
	builtIn, err := amdPool()
	if err != nil {
		t.Fatal(err)
	}
	var all []*x509.Certificate
	for _, product := range []string{"milan", "genoa", "turin"} {
		certs, err := pki.ParseCertificates(et.Sample(t, "snp/amd-"+product+"-ask-ark-asvk.pem"))
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, certs...)
	}
	for _, cert := range slices.Concat(builtIn.roots, builtIn.authorities) {
		if !slices.ContainsFunc(all, cert.Equal) {
			t.Errorf("the built-in %q is not AMD's", cert.Subject.CommonName)
		}
	}
	for _, name := range []string{"vlek.der", "milan-v2-vcek.der", "turin-vcek.der"} {
		all = append(all, sampleCert(t, "snp/"+name))
	}
	forEachSample(t, func(t *testing.T, data []byte, opts evidence.Options, _ et.Facts) {
		opts.Certs = all
		mustVerify(t, data, opts)

		opts.Certs = slices.DeleteFunc(slices.Clone(all), func(c *x509.Certificate) bool { return c.IsCA })
		opts.TestRoots = et.NewAMD(t, et.Milan).Roots()
		_, err := Verify(data, opts)
		et.WantRefusal(t, err, evidence.UntrustedRoot)
	})
}

func BenchmarkVerifySample(b *testing.B) {
	const name = "snp/evidence-new-layout.json"
	data, opts := et.Sample(b, name), evidence.Options{Time: et.Expected(b, name)[name].Time(b, "valid.use")}
	b.Run("evidence", func(b *testing.B) {
		for b.Loop() {
			mustVerify(b, data, opts)
		}
	})
	b.Run("signature-alone", func(b *testing.B) {
		doc, _ := parseEvidence(data)
		report := &Report{raw: [ReportSize]byte(doc.raw)}
		for b.Loop() {
			if !report.signedBy(doc.certs[0]) {
				b.Fatal("bad signature")
			}
		}
	})
}

// sampleCert returns a real certificate that is stored in DER.
func sampleCert(t testing.TB, name string) *x509.Certificate {
	t.Helper()
	return testkit.Must(x509.ParseCertificate(et.Sample(t, name)))
}
