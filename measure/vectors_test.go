package measure_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/measure"
)

// A guestVector is a known answer; testdata/guest/generate.py says where each comes from.
type guestVector struct {
	Args string
	Want []string
}

func guestVectors(t testing.TB) []guestVector {
	t.Helper()
	var vectors []guestVector
	if err := json.Unmarshal(contentOf(t, guestData, "vectors.json"), &vectors); err != nil || len(vectors) == 0 {
		t.Fatalf("no vectors: %v", err)
	}
	return vectors
}

func TestGuestVectors(t *testing.T) {
	for _, v := range guestVectors(t) {
		t.Run(v.Args, func(t *testing.T) { wantDigests(t, command(v.Args), v.Want...) })
	}
}

func wantDigests(t *testing.T, req measure.Request, want ...string) {
	t.Helper()
	for _, req.Explain = range []bool{false, true} {
		result := measured(t, req)
		if got := digestsOf(result); !slices.Equal(got, want) {
			t.Errorf("%v: got %v, want %v", req.Flags, got, want)
		}
		if explained := len(result.Steps) > 0; explained != req.Explain {
			t.Errorf("got %d steps with Explain = %t", len(result.Steps), req.Explain)
		}
	}
}

// outsideVectors are known answers on other projects' files.
type outsideVectors struct {
	dir       string
	Generated map[string]struct {
		Text string
		Ramp int
	}
	Vectors []outsideVector
}

type outsideVector struct {
	ID, Kind, Error   string
	Inputs, Documents map[string]string
	Params            map[string]json.RawMessage
	Expected          map[string]any
}

func TestOutsideGuestVectors(t *testing.T) {
	path := testkit.Data(t, "measure/vectors.json")
	all := outsideVectors{dir: filepath.Dir(path)}
	if err := json.Unmarshal(contentOf(t, path), &all); err != nil {
		t.Fatal(err)
	}
	kinds := map[string]string{
		"authenticode": "uki", "uki-pcr11": "pcr11", "sev": "snp", "tdx-mrtd": "mrtd", "tdx-rtmr": "rtmr",
		"initdata": "initdata", "kata-policy": "policy", "pcr-import": "pcrs",
	}
	for _, v := range all.Vectors {
		if kind, ok := kinds[v.Kind]; ok {
			t.Run(v.ID, func(t *testing.T) { all.check(t, kind, v) })
		}
	}
}

func (all outsideVectors) check(t *testing.T, kind string, v outsideVector) {
	req := measure.Request{Kind: kind, Dir: t.TempDir(), Flags: map[string][]string{}}
	set := func(flag, value string) { req.Flags[flag] = []string{value} }
	for name, file := range v.Inputs {
		if kind == "snp" {
			set(name, all.file(t, file))
		} else {
			req.Path = all.file(t, file)
		}
	}
	for name, value := range v.Params {
		set(strings.ReplaceAll(name, "_", "-"), strings.Trim(string(value), `"`))
	}
	delete(req.Flags, "stub-version") // the image has to tell
	if v.Documents != nil {
		set("dump-vmsa", "true")
	}
	if v.Error != "" {
		_, err := measure.Measure(t.Context(), req)
		wantErrorWith(t, err, v.Error)
	}

	for key, expected := range v.Expected {
		switch kind {
		case "uki", "pcr11":
			set("algorithm", key)
		case "pcrs":
			set("bank", key)
		case "mrtd":
			set("page-order", key)
		case "rtmr":
			set("register", strings.TrimPrefix(key, "rtmr"))
		case "initdata", "policy":
			set("as", strings.NewReplacer("snp_", "", "tdx_", "", "_sha256", "").Replace(key))
		}
		nested, ok := expected.(map[string]any)
		if !ok {
			wantDigests(t, req, fmt.Sprint(expected))
		}
		for item, digest := range nested {
			if kind == "pcrs" {
				set("register", item)
			} else {
				set("phase", ":"+item)
			}
			wantDigests(t, req, fmt.Sprint(digest))
		}
	}
	for name, file := range v.Documents {
		if !bytes.Equal(contentOf(t, req.Dir, name+".bin"), contentOf(t, all.dir, file)) {
			t.Errorf("%s differs from %s", name, file)
		}
	}
}

func (all outsideVectors) file(t *testing.T, name string) string {
	if recipe, ok := all.Generated[name]; ok {
		data := []byte(recipe.Text)
		for i := range recipe.Ramp {
			data = append(data, byte(i%251))
		}
		return fileWith(t, data)
	}
	if name != "external/OVMF.fd" {
		return filepath.Join(all.dir, name)
	}
	const path, digest = "/usr/share/ovmf/OVMF.fd", "7b456907dd0786d415999e801a1ac4637b8ed4d7cf5378cfc6edbe5e574dd773"
	// Any update of the package changes the file, so this is no failure even in CI.
	if data, _ := os.ReadFile(path); fmt.Sprintf("%x", sha256.Sum256(data)) != digest {
		t.Skipf("%s is not that of Debian's ovmf 2022.11-6+deb12u2", path)
	}
	return path
}
