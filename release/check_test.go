package release_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/release"
)

const pcr = "3d458cfe55cc03ea1f443f1562beec8df51c75e14a9fcf9a7234a13f198e7969"

// signedFrom returns the payload and the warnings of a release file, which may name the example's artifacts.
func signedFrom(t *testing.T, text string) (payload, warnings string, err error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "release.yaml")
	text = strings.NewReplacer("HEX", pcr, "@", filepath.Join(testkit.Root(), "examples", "artifacts")+"/").Replace(text)
	testkit.Check(t, os.WriteFile(path, []byte(text), 0o600))
	spec, err := release.ReadFile(path)
	if err != nil {
		return "", "", err
	}
	m, said, err := spec.Measure(t.Context())
	if err != nil {
		return "", "", err
	}
	data, err := m.Marshal()
	return strings.ReplaceAll(string(data), pcr, "HEX"), strings.Join(said, "\n"), err
}

func TestValuesAreMendedOrKept(t *testing.T) {
	base64 := strings.Repeat("+/v7", 16)
	for typed, want := range map[string]string{
		`pcr11: HEX`:                         `"pcr11":"HEX"`,
		`pcr11: 0xHEX`:                       `"pcr11":"HEX"`,
		`pcr11: ["0xHEX", "sha256:HEX"]`:     `"pcr11":["HEX","HEX"]`,
		`snp_pcr03: “HEX”`:                   `"snp_pcr03":"HEX"`,
		`pcr11: "HEX\n"`:                     `"pcr11":"HEX"`,
		`pcr11: ` + strings.ToUpper(pcr):     `"pcr11":"HEX"`,
		`xfam: 9702060000000000`:             `"xfam":"9702060000000000"`,
		`snp_bootloader: 3,4`:                `"snp_bootloader":[3,4]`,
		`snp_bootloader: "3"`:                `"snp_bootloader":"3"`,
		`snp_microcode: {min: 213}`:          `"snp_microcode":{"min":213}`,
		`tcb_snp: [24]`:                      `"tcb_snp":["24"]`,
		`snp_smt_allowed: true`:              `"snp_smt_allowed":true`,
		`allowed_driver_versions: [550.54]`:  `"allowed_driver_versions":["550.54"]`,
		`snp_launch_measurement: ` + base64:  `"snp_launch_measurement":"` + base64 + `"`,
		`mine: ["0xAB", "3,4", null, "<&>"]`: `"mine":["0xAB","3,4",null,"<&>"]`,
	} {
		payload, warnings, err := signedFrom(t, "values:\n  "+typed)
		if want = `{"measurements":{},"schemaVersion":1,"values":{` + want + `}}`; err != nil || payload != want || warnings != "" {
			t.Errorf("%s: got %s, %q and %v, want %s", typed, payload, warnings, err, want)
		}
	}
}

func TestWhatCanNeverMatchIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		`values: {pcr11: ` + pcr[1:] + `}`:                   `line 1: value "pcr11": "` + pcr[1:] + `" is not 64 hex digits`,
		`values: {mr_td: HEX}`:                               "not 96 hex digits",
		`values: {snp_launch_measurement: O` + pcr[1:] + `}`: "not 96 hex digits",
		`values: {snp_bootloader: ">=3"}`:                    "{min: 3}",
		`values: {snp_bootloader: 256}`:                      "from 0 to 255",
		`values: {snp_bootloader: {min: 3, max: 4}}`:         "no patch level",
		`values: {snp_bootloader: [3, null]}`:                "null matches no claim",
		`values: {snp_smt_allowed: yes}`:                     "write true or false",
		`values: {tcb_svn: {min: 3}}`:                        "only SEV-SNP's patch levels",
		`values: {}`:                                         "no artifacts and no values",

		`artifacts: [{name: snp_host_data, kind: initdata, path: @initdata.toml, as: pcr8}]`:     "this is the form pcr8",
		`artifacts: [{name: pcr08, kind: initdata, path: @initdata.toml, as: hostdata}]`:         "this is the form hostdata",
		`artifacts: [{name: pcr11, kind: initdata, path: @initdata.toml}]`:                       "can never match pcr11",
		`artifacts: [{name: pcr11, kind: uki, path: @uki.efi}]`:                                  "the kind pcr11",
		`artifacts: [{name: mr_td, kind: snp, ovmf: @OVMF.fd, vcpus: 1, vcpu-type: EPYC-Milan}]`: "is for snp_launch_measurement",
		`artifacts: [{name: a, reference: mr_td, kind: digest, digest: HEX}]`:                    "which is 48 bytes",
		`artifacts: [{name: a, kind: digest, digest: ` + pcr[1:] + `}]`:                          "no digest of 64 or 96 hex digits",
		`artifacts: [{name: a, kind: digest, digest: O` + pcr[1:] + `}]`:                         "no digest of 64 or 96 hex digits",
		`artifacts: [{name: a, kind: digest, digest: "sha384:HEX"}]`:                             "says sha384",
	} {
		if _, _, err := signedFrom(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestArtifactsTakeTheFormOfTheirName(t *testing.T) {
	for text, want := range map[string]string{
		`{name: snp_host_data, kind: initdata, path: @initdata.toml}`:              `"as":"hostdata"`,
		`{name: a, reference: mr_config_id, kind: initdata, path: @initdata.toml}`: `"as":"mrconfigid"`,
		`{name: init_data, kind: initdata, path: @initdata.toml}`:                  `"as":"pcr8"`,
		`{name: pcr11, kind: digest, digest: 0x` + strings.ToUpper(pcr) + `}`:      `{"algorithm":"sha256","kind":"digest","value":"HEX"}`,
		`{name: mr_td, kind: digest, path: ` + strings.Repeat("+/v7", 16) + `}`:    `"sha384","kind":"digest","value":"` + strings.Repeat("fb", 48),
	} {
		if payload, _, err := signedFrom(t, "artifacts: ["+text+"]"); err != nil || !strings.Contains(payload, want) {
			t.Errorf("%s: got %s and %v, want %s", text, payload, err, want)
		}
	}
}

func TestSlipsAreWarnedOf(t *testing.T) {
	for text, want := range map[string]string{
		`artifacts: [{name: pcr8, kind: initdata, path: @initdata.toml}]`: `did you mean "pcr08"?`,
		`values: {podvm_pcr03: HEX}`:                                      `did you mean "pcr03"?`,
		`values: {SNP-PCR3: HEX}`:                                         `did you mean "snp_pcr03"?`,
		`values: {rtmr1: HEX}`:                                            `did you mean "rtmr_1"?`,
		`values: {snp_microcde: 3}`:                                       `did you mean "snp_microcode"?`,
		"release: {id: a, version: '${VERSION}'}\nvalues: {a: 1}":         `the version holds "${VERSION}"`,
		"release: {id: a, version: $CI_COMMIT_TAG}\nvalues: {a: 1}":       `"$CI_COMMIT_TAG"`,
		"values: {a: '{{ .Tag }}'}":                                       `the value a holds`,
		"artifacts:\n- name: a\n  kind: snp\n  ovmf: @OVMF.fd\n  kernel: @proxy\n  vcpus: 1\n  vcpu-type: EPYC-Milan\n  append: >\n    quiet\n": "a: append ends in a newline",
		`values: {model: 1, proxy: 1, kernel: 1, svn2: 1, initrd: 1, sample: 1, measurement.model.a: 1}`:                                        "",
	} {
		if _, warnings, err := signedFrom(t, text); err != nil || !strings.Contains(warnings, want) || want == "" && warnings != "" {
			t.Errorf("%s: got %q and %v, want %q", text, warnings, err, want)
		}
	}
}

func TestSlipsInAnArtifact(t *testing.T) {
	const start = "release: {id: a, version: '1'}\nartifacts: [{name: a, ovmf: @OVMF.fd, "
	for rest, want := range map[string]string{
		"kind: snp, vcpus: 2,4}]":                        "as [2, 4],",
		"kind: snp, vcpus: 2, 4, 8, legacy-fpu: true}]":  "as [2, 4, 8],",
		"kind: snp, vcpu-type: EPYC-Milan, EPYC-Genoa}]": "as [EPYC-Milan, EPYC-Genoa],",
		"kind: snp, append: a=b,c}]":                     "put text in quotes",
		"kind: snp, vcpus: 2, legacy-fpu}]":              `"legacy-fpu" needs a value`,
		"type: snp}]":                                    `did you mean "kind"?`,
	} {
		if _, _, err := signedFrom(t, start+rest); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", rest, err, want)
		}
	}
}

func TestOnlyASwitchTakesCapitalBooleans(t *testing.T) {
	path := filepath.Join(t.TempDir(), "release.yaml")
	text := "artifacts: [{name: a, kind: snp, legacy-fpu: True, legacy-rdx: FALSE, append: True}]"
	testkit.Check(t, os.WriteFile(path, []byte(text), 0o600))
	spec, err := release.ReadFile(path)
	testkit.Check(t, err)
	for flag, want := range map[string]string{"legacy-fpu": "true", "legacy-rdx": "false", "append": "True"} {
		if got := spec.Artifacts[0].Flags[flag][0]; got != want {
			t.Errorf("%s: got %q, want %q", flag, got, want)
		}
	}
}
