package measure_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/measure"
)

const guestData = "testdata/guest"

// command turns "KIND [PATH] --flag value --switch" into a request on the files in guestData.
func command(line string) measure.Request {
	words := strings.Fields(line)
	req := measure.Request{Kind: words[0], Dir: guestData, Flags: map[string][]string{}}
	for i := 1; i < len(words); i++ {
		name, isFlag := strings.CutPrefix(words[i], "--")
		switch {
		case !isFlag:
			req.Path = words[i]
		case i+1 == len(words) || strings.HasPrefix(words[i+1], "--"):
			req.Flags[name] = []string{"true"}
		default:
			i++
			req.Flags[name] = append(req.Flags[name], words[i])
		}
	}
	return req
}

func measured(t testing.TB, req measure.Request) *measure.Result {
	t.Helper()
	result, err := measure.Measure(t.Context(), req)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func digestsOf(result *measure.Result) []string {
	var digests []string
	for _, v := range result.Values {
		digests = append(digests, v.Digest)
	}
	return digests
}

func wantErrorWith(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

func contentOf(t testing.TB, path ...string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// fileWith returns the absolute path of a new file.
func fileWith(t testing.TB, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "input")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
