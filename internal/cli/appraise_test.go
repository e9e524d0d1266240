package cli

import (
	"context"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/secure-systems-lab/go-securesystemslib/encrypted"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// A road runs commands in this process, which is the only way to trust a test root.
type road struct {
	*testing.T
	ctx context.Context
	amd *et.AMD
}

func newRoad(t *testing.T) road {
	t.Chdir(t.TempDir())
	t.Setenv("RVCTL_HOME", "home")
	t.Setenv("RVCTL_STORE", "")
	amd := et.NewAMD(t, et.Milan)
	r := road{t, pki.WithTestRoots(t.Context(), amd.Roots()...), amd}
	firmware, err := os.ReadFile(filepath.Join(testkit.Root(), "examples", "artifacts", "OVMF.fd"))
	if err != nil {
		t.Fatal(err)
	}
	r.write("OVMF.fd", string(firmware))
	return r
}

func (r road) write(name, content string) {
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		r.Fatal(err)
	}
}

// run wants the exit status, and each of the texts on stderr. It returns stdout.
func (r road) run(status int, command string, texts ...string) string {
	r.Helper()
	var stdout, stderr strings.Builder
	a := newApp(nil, &stdout, &stderr)
	root := a.rootCommand()
	a.makeRoot(root)
	root.SetArgs(strings.Fields(command))
	err := root.ExecuteContext(r.ctx)
	if err != nil {
		a.PrintError(err)
	}
	if fault.Status(err) != status {
		r.Fatalf("%s: exit status %d, want %d\n%s", command, fault.Status(err), status, &stderr)
	}
	for _, text := range texts {
		if !strings.Contains(stderr.String(), text) {
			r.Errorf("%s: stderr lacks %q\n%s", command, text, &stderr)
		}
	}
	return strings.TrimSpace(stdout.String())
}

// release publishes a version with its own vCPU counts and initdata, into the folder of its number.
func (r road) release(version int, launchName string) {
	r.Helper()
	r.write(fmt.Sprintf("%d.toml", version), fmt.Sprintf("algorithm = \"sha256\"\nversion = \"0.1.0\"\n[data]\nrelease = \"%d\"\n", version))
	r.write("rv-release.yaml", fmt.Sprintf(`release: {id: guest, version: "%[1]d.0", expires: 2060-01-01}
artifacts:
  - {name: %[2]s, kind: snp, ovmf: OVMF.fd, vcpus: "%[1]d,1%[1]d", vcpu-type: EPYC-Milan}
  - {name: init_data, kind: initdata, path: %[1]d.toml, as: hostdata}
values: {snp_bootloader: [%[3]d], snp_tee_svn: [%[4]d], snp_snp_svn: [%[5]d], snp_microcode: [%[6]d], snp_smt_enabled: true}
`, version, launchName, et.Bootloader, et.TEE, et.SNP, et.Microcode))
	r.run(0, fmt.Sprintf("release -f rv-release.yaml --out %d", version))
}

// boot writes the evidence of a guest with one version's firmware settings and another's initdata.
func (r road) boot(name string, vcpus, initData int) {
	r.Helper()
	measurement, _ := hex.DecodeString(r.run(0, fmt.Sprintf("measure snp --ovmf OVMF.fd --vcpu-type EPYC-Milan --vcpus %d", vcpus)))
	hostData, _ := hex.DecodeString(r.run(0, fmt.Sprintf("measure initdata %d.toml --as hostdata", initData)))
	r.write(name, string(r.amd.Evidence(et.Guest{Measurement: measurement, HostData: hostData, ReportData: []byte("nonce")})))
}

const (
	appraiseSNP = "appraise --tee snp --runtime-raw nonce --explain --evidence "
	bundleName  = "/release-manifest.trustee-bundle.json"
)

func TestFromFirmwareToVerdict(t *testing.T) {
	r := newRoad(t)
	r.release(1, "snp_launch_measurement")
	r.release(2, "snp_launch_measurement")
	r.boot("first.json", 1, 1)
	r.boot("second.json", 12, 2)
	r.boot("mixed.json", 1, 2)
	r.run(1, appraiseSNP+"first.json", "the store is empty", "snp_launch_measurement: missing")

	r.run(0, "import 1"+bundleName+" 2"+bundleName)
	r.run(0, appraiseSNP+"first.json --init-data-toml 1.toml", "snp_launch_measurement: match", "release guest 1.0", "signer key ", " #0")
	r.run(0, appraiseSNP+"second.json", "release guest 2.0", " #1")
	r.run(1, appraiseSNP+"mixed.json", "no one live version of the release guest")
	r.run(1, appraiseSNP+"first.json --at 2060-01-02", "snp_launch_measurement: expired", "expired at 2060-01-01")
	if token := r.run(1, appraiseSNP+"first.json --init-data-toml 2.toml", "init-data-mismatch"); token != "" {
		t.Errorf("a wrong binding got the token %s", token)
	}

	r.run(0, "revoke 1"+bundleName+" --reason flawed --out gone")
	r.run(0, "import gone/revocation.bundle.json")
	r.run(1, appraiseSNP+"first.json", "the claimed value is no longer live: revoked")
	r.run(1, appraiseSNP+"first.json --at 2021-01-01", "revoked")
	r.run(0, appraiseSNP+"second.json")

	// This policy passes a name with no value, so it shows whether the name is still there.
	r.write("lenient.rego", `package policy
		allow if query_reference_value("snp_launch_measurement") == null
		allow if input.snp.measurement in query_reference_value("snp_launch_measurement")`)
	r.run(0, appraiseSNP+"second.json --policy lenient.rego")
	r.run(0, "revoke 2"+bundleName+" --reason flawed --out gone2")
	r.run(0, "import gone2/revocation.bundle.json")
	r.run(1, appraiseSNP+"second.json --policy lenient.rego", "snp_launch_measurement: revoked")
	r.run(0, "values delete snp_launch_measurement")
	r.run(0, appraiseSNP+"second.json --policy lenient.rego", "snp_launch_measurement: deleted")
	r.run(1, appraiseSNP+"second.json", "snp_launch_measurement has no reference value")
}

func TestWhatAPolicyForTrusteeWouldOverlook(t *testing.T) {
	r := newRoad(t)
	r.write("any.rego", "package policy\nhardware := 2")
	r.write("svsm.json", string(et.Edit(t, r.amd.Evidence(et.Guest{ReportData: []byte("nonce")}), "svsm_manifest", "AAAA")))
	r.run(0, appraiseSNP+"svsm.json --policy any.rego", "were not checked", "svsm_manifest")
	r.write("vmpl.json", string(r.amd.Evidence(et.Guest{ReportData: []byte("nonce"), VMPL: 1})))
	if token := r.run(1, appraiseSNP+"vmpl.json --policy any.rego", "wrong-vmpl"); token != "" {
		t.Errorf("a report for VMPL 1 got the token %s", token)
	}
}

func TestOnePublisherUnderTwoLabels(t *testing.T) {
	r := newRoad(t)
	r.release(1, "snp_launch_measurement")
	r.release(2, "snp_launch_measurement")
	r.boot("first.json", 1, 1)
	r.run(0, "trust export trusted")
	r.run(0, "import --key trusted/signer.pub --trusted-root trusted/trusted_root.json 1"+bundleName)
	r.run(0, "import 2"+bundleName)
	r.run(0, appraiseSNP+"first.json")
}

func TestStoredSNPDigestsUnderAnyName(t *testing.T) {
	r := newRoad(t)
	r.release(1, "mine")
	r.boot("first.json", 1, 1)
	r.run(0, "import 1"+bundleName)
	r.write("mine.rego", `package policy
		allow { input.snp.measurement == data.reference.mine[_]; input.snp.reported_tcb_snp == data.reference.snp_snp_svn[_] }`)
	for _, version := range []string{"v0.13", "v0.17", "v0.21", "anolis"} {
		r.run(0, appraiseSNP+"first.json --policy mine.rego --trustee "+version, "mine: match")
	}
}

func TestTokenKeysThatAreEncryptedOrInTheEnvironment(t *testing.T) {
	r := newRoad(t)
	key, keyErr := pki.NewP256()
	der, derErr := x509.MarshalPKCS8PrivateKey(key)
	sealed, sealErr := encrypted.Encrypt(der, []byte("pass word"))
	public, publicErr := pki.PublicPEM(key.Public())
	if err := errors.Join(keyErr, derErr, sealErr, publicErr); err != nil {
		t.Fatal(err)
	}
	r.write("sealed.key", string(pem.EncodeToMemory(&pem.Block{Type: "ENCRYPTED SIGSTORE PRIVATE KEY", Bytes: sealed})))
	r.write("password", "pass word\n")
	t.Setenv("KEY", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})))
	t.Setenv("RVCTL_KEY_PASSWORD", "other")
	for _, flags := range []string{"env://KEY", "sealed.key --password-file password"} {
		if got := r.run(0, "appraise --print-key --sign-key "+flags); strings.TrimSpace(got) != strings.TrimSpace(string(public)) {
			t.Errorf("%s: got the key %s", flags, got)
		}
	}
	r.run(2, "appraise --print-key --sign-key sealed.key", "is the password right?")
	r.run(2, "appraise --print-key --sign-key env://NO_SUCH_KEY", "is not set")
	r.run(2, "appraise --print-key --sign-key vault://key", "not signed in a KMS")
}

func TestRealAzureEvidenceWithOtherPCRsIsRefused(t *testing.T) {
	r, data := newRoad(t), testkit.Data(t, "field")
	r.ctx = t.Context() // with AMD's own roots
	r.run(0, "import --from localjson --insecure-allow-unsigned "+data+"/azure-wrong-pcrs.json")
	r.run(1, "appraise --tee az-snp-vtpm --runtime-raw attestation-test-fixture --evidence "+data+"/azure/evidence.json",
		"snp_pcr03 does not match", "snp_pcr08 does not match", "snp_pcr09 does not match", "snp_pcr12 does not match")
}
