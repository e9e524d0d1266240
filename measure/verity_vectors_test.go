package measure_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/measure"
)

// A fileRecipe makes one input of a vector. Ramp is a length, and byte i is i mod 251.
type fileRecipe struct {
	Text, Repeat, Then, Symlink string
	Ramp, Count                 int
	Dir                         bool
}

type verityVector struct {
	ID, Kind         string
	Inputs           map[string]string
	Params, Expected map[string]any
}

func makeFiles(t *testing.T, recipes map[string]fileRecipe) string {
	t.Helper()
	dir := t.TempDir()
	for name, r := range recipes {
		path := filepath.Join(dir, name)
		err := os.MkdirAll(filepath.Dir(path), 0o755)
		switch {
		case err != nil:
		case r.Dir:
			err = os.MkdirAll(path, 0o755)
		case r.Symlink != "":
			err = os.Symlink(r.Symlink, path)
		default:
			data := []byte(r.Text + strings.Repeat(r.Repeat, r.Count) + r.Then)
			for i := range r.Ramp {
				data = append(data, byte(i%251))
			}
			err = os.WriteFile(path, data, 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

// verityRequest takes flags as NAME=VALUE.
func verityRequest(kind, path string, flags ...string) measure.Request {
	req := measure.Request{Kind: kind, Path: path, Flags: map[string][]string{}, Explain: true}
	for _, flag := range flags {
		name, value, _ := strings.Cut(flag, "=")
		req.Flags[name] = []string{value}
	}
	return req
}

func wantRootHash(t *testing.T, want any, req measure.Request) *measure.Result {
	t.Helper()
	result, err := measure.Measure(t.Context(), req)
	if err != nil {
		t.Fatalf("%v: %v", req.Flags, err)
	}
	if got := result.Values[0].Digest; got != want || len(result.Objections) > 0 {
		t.Errorf("%v: got %s with objections %q, want %s", req.Flags, got, result.Objections, want)
	}
	return result
}

func TestOwnVerityVectors(t *testing.T) {
	runVerityVectors(t, filepath.Join(testkit.Root(), "testdata", "verity", "vectors.json"))
}

func TestOutsideVerityVectors(t *testing.T) {
	runVerityVectors(t, testkit.Data(t, "measure/vectors.json"))
}

func runVerityVectors(t *testing.T, path string) {
	var file struct {
		Generated map[string]fileRecipe
		Vectors   []json.RawMessage
	}
	data, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(data, &file)
	}
	if err != nil {
		t.Fatal(err)
	}
	generated := makeFiles(t, file.Generated)
	runners := map[string]func(*testing.T, verityVector){
		"fs-verity": runFSVerityVector, "model-dir": runModelDirVector, "model-metadata": runMetadataVector, "dm-verity": runDMVerityVector,
	}
	ran := 0
	for _, raw := range file.Vectors {
		var v verityVector
		err := json.Unmarshal(raw, &v)
		if runners[v.Kind] == nil {
			continue
		} else if err != nil {
			t.Fatal(err)
		}
		for name, input := range v.Inputs {
			if v.Inputs[name] = filepath.Join(filepath.Dir(path), input); strings.HasPrefix(input, "gen/") {
				v.Inputs[name] = filepath.Join(generated, input)
			}
		}
		if v.ID == "metadata-upstream" { // names its folder only in a note
			v.Inputs["dir"] = filepath.Join(generated, "gen", "upstream")
		}
		t.Run(v.ID, func(t *testing.T) { runners[v.Kind](t, v) })
		ran++
	}
	if ran == 0 {
		t.Errorf("%s has no vector of these kinds", path)
	}
}

func runFSVerityVector(t *testing.T, v verityVector) {
	dir := makeFiles(t, map[string]fileRecipe{"file": {Symlink: v.Inputs["file"]}})
	result, err := measure.Measure(t.Context(), verityRequest("model-dir", dir, "follow-symlinks=true"))
	if err != nil {
		t.Fatal(err)
	}
	if got := result.Steps[0]; got.Name != "file" || got.Digest != v.Expected["digest"] {
		t.Errorf("got %+v, want %s", got, v.Expected["digest"])
	}
}

func runModelDirVector(t *testing.T, v verityVector) {
	dir := v.Inputs["dir"]
	if entries, _ := os.ReadDir(dir); len(entries) == 0 {
		// Package modeldir checks the documents of the empty list.
		wantVerityError(t, "holds no file", verityRequest("model-dir", dir))
		return
	}
	for scheme, want := range v.Expected {
		result, err := measure.Measure(t.Context(), verityRequest("model-dir", dir, "scheme="+scheme))
		if err != nil {
			t.Fatal(err)
		}
		if got := result.Values[0].Digest; got != want {
			t.Errorf("%s: got %s, want %s", scheme, got, want)
		}
	}
}

// runMetadataVector wants no objection to a metadata file that cryptpilot wrote, nor to ours in its place.
func runMetadataVector(t *testing.T, v verityVector) {
	metadata := filepath.Join(v.Inputs["dir"], flatMetadata)
	data, err := os.ReadFile(v.Inputs["metadata"])
	if err == nil {
		err = os.WriteFile(metadata, data, 0o644)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.Remove(metadata) })
	wantRootHash(t, v.Expected["jcs"], verityRequest("model-dir", v.Inputs["dir"]))
	wantRootHash(t, v.Expected["jcs"], verityRequest("model-dir", v.Inputs["dir"], "write-metadata=true"))
	wantRootHash(t, v.Expected["jcs"], verityRequest("model-dir", v.Inputs["dir"]))
}

func runDMVerityVector(t *testing.T, v verityVector) {
	var flags []string
	for name, value := range v.Params {
		if value == "" {
			value = "-"
		}
		if name != "uuid" {
			flags = append(flags, fmt.Sprint(strings.ReplaceAll(name, "_", "-"), "=", value))
		}
	}
	result := wantRootHash(t, v.Expected["root_hash"], verityRequest("dm-verity", v.Inputs["image"], flags...))
	if got, want := result.Values[0].Parameters["data-blocks"], fmt.Sprint(v.Expected["data_blocks"]); got != want {
		t.Errorf("covers %s blocks, want %s", got, want)
	}
	if device := v.Inputs["hash_device"]; device != "" {
		wantRootHash(t, v.Expected["root_hash"], verityRequest("dm-verity", v.Inputs["image"], "hash-device="+device))
	}
}

func wantVerityError(t *testing.T, want string, req measure.Request) {
	t.Helper()
	if _, err := measure.Measure(t.Context(), req); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%s %v: got %v, want an error with %q", req.Path, req.Flags, err, want)
	}
}
