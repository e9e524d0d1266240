package eventlog

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func read(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// sample returns a log of seven events, without padding. Package measure checks its replay.
func sample(t testing.TB) []byte {
	return bytes.TrimRight(read(t, filepath.Join(testkit.Root(), "measure/testdata/guest/ccel.bin")), "\xff")
}

func TestRealLogs(t *testing.T) {
	for _, name := range []string{"tdx/gce-cos113-ccel.bin", "tdx/trustee-tdshim-ccel.bin"} {
		var all struct{ Files map[string]json.RawMessage }
		var want struct {
			Events   int
			Replayed []string
		}
		if err := json.Unmarshal(read(t, testkit.Data(t, "evidence/expected.json")), &all); err != nil {
			t.Fatal(err)
		}
		if err := json.Unmarshal(all.Files[name], &want); err != nil {
			t.Fatal(err)
		}
		log, err := Parse(read(t, testkit.Data(t, "evidence/"+name)))
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprintf("%x", log.RTMR); got != fmt.Sprint(want.Replayed) || len(log.Events) != want.Events {
			t.Errorf("%s: got %d events and %s, want %v", name, len(log.Events), got, want)
		}
	}
}

func TestPadding(t *testing.T) {
	for _, padding := range []string{"", "\x00", "\xff", strings.Repeat("\x00", 999), "\xff\xff\xff\xffstale"} {
		log, err := Parse(append(sample(t), padding...))
		if err != nil || len(log.Events) != 7 {
			t.Fatalf("padding %.10q: got %v, %v", padding, log, err)
		}
		if e := log.Events[3]; e.Index != 3 || e.Type.String() != "EV_IPL" || string(e.Data) != "console=hvc0\x00" {
			t.Errorf("got %+v", e)
		}
	}
}

func TestRefusals(t *testing.T) {
	const firstEvent = 32 + 37
	good := sample(t)
	with := func(offset int, value byte) []byte {
		data := slices.Clone(good)
		data[offset] = value
		return data
	}
	for want, data := range map[string][]byte{
		"not an event log":         with(32, 's'),
		"header is cut off":        with(32+24, 3),
		"more than 16 algorithms":  with(32+24, 17),
		"no SHA-384 digests":       with(32+32, 0x28), // SHA3-384
		"register index 5":         with(firstEvent, 5),
		"the header does not list": with(firstEvent+12, 0x04),
		"two digests":              with(firstEvent+12+34, 0x0b),
		"has no SHA-384 digest":    slices.Concat(good, []byte{1, 0, 0, 0, 1}, make([]byte, 11)),
		"event 7, at byte":         good[:len(good)-1],
		"event 8, at byte":         slices.Concat(good, make([]byte, 16), []byte{1}),
		"larger than 32 MiB":       make([]byte, MaxSize+1),
	} {
		if _, err := Parse(data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		log, err := Parse(data)
		if err != nil {
			return
		}
		var extended [4]bool
		for _, e := range log.Events {
			if n, ok := e.RTMR(); ok {
				extended[n] = true
			}
		}
		for n, value := range log.RTMR {
			if extended[n] == (value == Digest{}) {
				t.Errorf("RTMR %d is %x, but extended is %t", n, value, extended[n])
			}
		}
	})
}
