package measure_test

import (
	"cmp"
	"crypto"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/eventlog"
	"github.com/rvctl/rvctl/internal/testing/disktest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/measure"
)

// A bootVector is a real boot. Of programs and large sections it has digests only, so the
// image gets stand-ins, and the predicted events for those get the recorded digests.
type bootVector struct {
	Log         string
	PCRs        struct{ SHA256 map[string]string }
	ESP         map[string]vectorFile
	CommandLine string `json:"command_line"`
}

type vectorFile struct {
	Name, Text, SHA256, Authenticode string
	Base64                           []byte
	Sections                         []vectorFile
}

// stubStrings are those that each of the real stubs has in its data.
var stubStrings = map[string]string{
	"252-55.el9": ".uname\x00" + disktest.UTF16(".addon.efi"),
	"262.1":      disktest.UTF16(`\loader\extensions boot-secret`),
}

// image returns the disk, and the digest to put in for each event that is about a stand-in.
func (v bootVector) image(t *testing.T) (_ string, recorded map[string]string) {
	t.Helper()
	files, recorded := disktest.Files{}, map[string]string{}
	for name, f := range v.ESP {
		var sections []disktest.Section
		for _, s := range f.Sections {
			content := s.Text + string(s.Base64)
			if s.SHA256 != "" {
				content, recorded["section "+s.Name] = fakeKernel, s.SHA256
				recorded["section "+s.Name+" of "+name] = s.Authenticode
			}
			sections = append(sections, disktest.Section{Name: s.Name, Content: content})
			for version, data := range stubStrings {
				if s.Name == ".sdmagic" && strings.Contains(content, version) {
					sections = append(sections, disktest.Section{Name: ".rodata", Content: data})
				}
			}
		}
		switch recorded[name] = f.Authenticode; {
		case f.Authenticode == "":
			files[name] = append([]byte(f.Text), f.Base64...)
		case sections != nil:
			files[name] = disktest.PE(sections...)
		case strings.Contains(v.Log, "csv"):
			files[name] = fakeShim
		default:
			files[name] = fakeMenu(map[string]string{"logs/menu-252.bin": "252.39", "logs/profile-257.bin": "257.13"}[v.Log])
		}
	}
	return diskWith(t, files), recorded
}

func bootVectors(t *testing.T) (vectors []bootVector) {
	t.Helper()
	var doc struct{ Boots []bootVector }
	testkit.Check(t, json.Unmarshal(contentOf(t, testkit.Data(t, "boot/vectors.json")), &doc))
	vectors = slices.DeleteFunc(doc.Boots, func(v bootVector) bool { return v.ESP == nil })
	if len(vectors) < 9 {
		t.Fatalf("only %d boots have their inputs", len(vectors))
	}
	return vectors
}

func TestDiskAgainstRecordedBoots(t *testing.T) {
	for _, v := range bootVectors(t) {
		t.Run(path.Base(v.Log), func(t *testing.T) {
			image, recorded := v.image(t)
			if recorded["section .initrd"] != "" {
				// It cannot be computed from a digest once archives follow it; the real boots in cmd/rvctl cover that.
				recorded["the initrd"] = lastDigest(t, v.Log, 9)
			}
			req := command("disk " + image + " --phase :")
			req.Explain = true
			result := measured(t, req)

			got := map[string]string{}
			for _, value := range result.Values {
				name, _, _ := strings.Cut(value.Label, "/")
				got[name] = replaySteps(result.Steps, name, recorded)
			}
			want := maps.Clone(v.PCRs.SHA256)
			maps.DeleteFunc(want, func(name, _ string) bool {
				return !slices.Contains(strings.Fields("pcr03 pcr04 pcr09 pcr11 pcr12 pcr13"), name) || name == "pcr09" && strings.Contains(v.Log, "262")
			})
			if !maps.Equal(got, want) {
				t.Errorf("got %v\nthe guest had %v\n%v", got, want, result.Steps)
			}
			hasLine := func(s measure.Step) bool {
				return strings.HasSuffix(s.Detail, fmt.Sprintf("the command line %q", v.CommandLine))
			}
			if got["pcr09"] != "" && !slices.ContainsFunc(result.Steps, hasLine) {
				t.Errorf("no step has the command line %q: %v", v.CommandLine, result.Steps)
			}
			// These need no stand-in, so the values themselves and --compare must agree.
			req = command("disk " + image + " --register 3,12,13 --compare " + testkit.Data(t, "boot/"+v.Log))
			if got := digestsOf(measured(t, req)); !slices.Equal(got, []string{want["pcr03"], want["pcr12"], want["pcr13"]}) {
				t.Errorf("got %q, but the guest had %v", got, want)
			}
		})
	}
}

func replaySteps(steps []measure.Step, register string, recorded map[string]string) string {
	var value [sha256.Size]byte
	for _, step := range steps {
		if _, what, _ := strings.Cut(step.Detail, ", "); step.Name == register && strings.HasPrefix(step.Detail, "EV_") {
			digest := step.Digest
			if recorded[what] != "" {
				digest = recorded[what]
			}
			value = sha256.Sum256(append(value[:], testkit.Must(hex.DecodeString(digest))...))
		}
	}
	return hex.EncodeToString(value[:])
}

func lastDigest(t *testing.T, log string, pcr uint32) (digest string) {
	t.Helper()
	for _, e := range testkit.Must(eventlog.ParseTPM(contentOf(t, testkit.Data(t, "boot/"+log)))) {
		if e.Index == pcr {
			digest = hex.EncodeToString(e.Sum(crypto.SHA256))
		}
	}
	return digest
}

// The stub of RHEL 9.4 and later says 252, and measures .uname and .sbat as 254 does.
func TestPCR11GoesByTheStubsOwnData(t *testing.T) {
	vectors := bootVectors(t)
	v := vectors[slices.IndexFunc(vectors, func(v bootVector) bool { return v.Log == "logs/sidefiles-el9.bin" })]
	sections := []disktest.Section{{Name: ".data", Content: stubStrings["252-55.el9"]}}
	large := map[string]string{}
	for _, s := range v.ESP[bootFile].Sections {
		large[s.Name] = s.SHA256
		sections = append(sections, disktest.Section{Name: s.Name, Content: cmp.Or(s.Text+string(s.Base64), "large")})
	}
	uki := fileWith(t, disktest.PE(sections...))
	req := command("pcr11 " + uki + " --phase :")
	req.Explain = true
	result := measured(t, req)
	var steps []measure.Step
	for _, s := range result.Steps {
		if strings.HasPrefix(s.Name, ".") {
			steps = append(steps,
				measure.Step{Detail: "EV_", Digest: fmt.Sprintf("%x", sha256.Sum256([]byte(s.Name+"\x00")))},
				measure.Step{Detail: "EV_", Digest: cmp.Or(large[s.Name], s.Digest)})
		}
	}
	if got, want := replaySteps(steps, "", nil), v.PCRs.SHA256["pcr11"]; got != want || result.Warnings != nil {
		t.Errorf("got %s and the warnings %q, but the guest had %s", got, result.Warnings, want)
	}
	if got := result.Values[0].Parameters["stub-version"]; got != "254" {
		t.Errorf("the recorded version is %s", got)
	}
	// An earlier release recorded 252. Its value must come out again, but not in silence.
	wantText(t, measured(t, command("pcr11 "+uki+" --stub-version 252")).Warnings, "this value matches no guest")
	wantText(t, measured(t, command("pcr11 "+uki+" --stub-version 254")).Warnings)
}

func TestDiskCompareNamesTheCause(t *testing.T) {
	image := diskWith(t, disktest.Files{bootFile: fakeUKI("252.39", ".cmdline", "quiet")})
	for _, c := range []struct{ log, register, want string }{
		{"menu-252.bin", "12", "was not predicted; check --profile and --entry"},
		{"sidefiles-252.bin", "13", `"System extension initrd"`},
		{"uki-252.bin", "4", "but EFI/BOOT/BOOTX64.EFI gives"},
		{"uki-252.bin", "9", "check --entry, --profile and --secure-boot"},
	} {
		_, err := measure.Measure(t.Context(), command("disk "+image+" --register "+c.register+" --compare "+testkit.Data(t, "boot/logs/"+c.log)))
		if wantErrorWith(t, err, c.want); fault.Reason(err) != "prediction-mismatch" {
			t.Errorf("%s: the reason is %q", c.log, fault.Reason(err))
		}
	}
}
