package eventlog

import (
	"crypto"
	"crypto/sha1"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func TestLogsOfRealBootsReplayToTheirPCRs(t *testing.T) {
	var vectors struct {
		Boots []struct {
			Log  string
			PCRs map[string]map[string]string
		}
	}
	testkit.Check(t, json.Unmarshal(testkit.Must(os.ReadFile(testkit.Data(t, "boot/vectors.json"))), &vectors))
	banks := map[string]crypto.Hash{"sha1": crypto.SHA1, "sha256": crypto.SHA256, "sha384": crypto.SHA384}
	compared := 0
	for _, boot := range vectors.Boots {
		events, err := ParseTPM(testkit.Must(os.ReadFile(testkit.Data(t, "boot/"+boot.Log))))
		testkit.Check(t, err)
		for bank, want := range boot.PCRs {
			for n, value := range ReplayTPM(events, banks[bank]) {
				if want, ok := want[fmt.Sprintf("pcr%02d", n)]; ok && hex.EncodeToString(value) != want {
					t.Errorf("%s: PCR %d of %s replays to %x, want %s", boot.Log, n, bank, value, want)
				} else if ok {
					compared++
				}
			}
		}
	}
	if compared == 0 {
		t.Error("no PCR was compared")
	}
}

func sha1Event(index, kind byte, digest [20]byte, data string) []byte {
	return slices.Concat([]byte{index, 0, 0, 0, kind, 0, 0, 0}, digest[:], []byte{byte(len(data)), 0, 0, 0}, []byte(data))
}

func TestTheOlderFormatAndTheStartupLocality(t *testing.T) {
	digest := sha1.Sum([]byte("firmware"))
	log := slices.Concat(sha1Event(0, 3, [20]byte{}, "StartupLocality\x00\x03"), sha1Event(0, 1, digest, "code"))
	events, err := ParseTPM(log)
	testkit.Check(t, err)
	want := sha1.Sum(slices.Concat(make([]byte, 19), []byte{3}, digest[:]))
	if got := ReplayTPM(events, crypto.SHA1); len(got) != 1 || [20]byte(got[0]) != want {
		t.Errorf("got %x, want %x", got, want)
	}
	if got := ReplayTPM(events, crypto.SHA256); len(got) != 0 {
		t.Errorf("a bank that the log lacks replays to %x", got)
	}
	for want, data := range map[string][]byte{"not an event log": {0, 0, 0}, "is cut off": log[:len(log)-1], "is for PCR 24": sha1Event(24, 1, digest, "")} {
		if _, err := ParseTPM(data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzParseTPM(f *testing.F) {
	f.Add(sha1Event(4, 1, sha1.Sum(nil), "code"))
	f.Add(sha1Event(0, 3, [20]byte{}, signature+"\x00\x00\x00\x00\x00\x02\x00\x02\x01\x00\x00\x00\x0b\x00\x20\x00\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		events, _ := ParseTPM(data)
		for n, value := range ReplayTPM(events, crypto.SHA256) {
			if n >= NumPCRs || len(value) != 32 {
				t.Errorf("PCR %d is %x", n, value)
			}
		}
	})
}
