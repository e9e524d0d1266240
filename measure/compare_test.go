package measure_test

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/eventlog"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/measure"
)

// events returns the log of a boot, with the digests that its firmware measured.
func (b tdxBoot) events(t testing.TB) []et.Event {
	return et.DirectBoot(testkit.Must(hex.DecodeString(b.KernelDigest)), testkit.Must(hex.DecodeString(b.Options)), contentOf(t, tdxData, b.Initrd))
}

func TestCompareFindsTheFirstDeparture(t *testing.T) {
	boots := readTDXVectors(t, tdxData, "boots.json").Boots
	good := boots[0].events(t)
	eventsOf := func(is func(tdxBoot) bool) []et.Event { return boots[slices.IndexFunc(boots, is)].events(t) }
	without := func(i int) []et.Event { return slices.Delete(slices.Clone(good), i, i+1) }
	otherInitrd := slices.Clone(good)
	otherInitrd[5].Digest = make([]byte, 48)
	otherInitrd[7].Data = []byte("a later departure")

	for _, c := range []struct {
		flags  string
		events []et.Event
		want   []string
	}{
		{"", boots[1].events(t), []string{"rtmr_1: event 2 (EV_EFI_BOOT_SERVICES_APPLICATION", boots[1].KernelDigest, boots[0].KernelDigest, "agrees with --memory 1G"}},
		{"", eventsOf(func(b tdxBoot) bool { return b.Header == "unpatched" }), []string{"agrees with --kernel-header unpatched"}},
		{"", eventsOf(func(b tdxBoot) bool { return b.InitrdWord == "before" }), []string{"rtmr_2: event 5", "agrees with --initrd-option before"}},
		{"", eventsOf(func(b tdxBoot) bool { return b.Cmdline == "name=café" }), []string{"rtmr_2: event 5", "LoadOptions", "check --append"}},
		{"", without(3), []string{"rtmr_1: the log lacks the separator", "agrees with --separator rtmr0"}},
		{"--separator rtmr0", good, []string{"rtmr_1: event 4 (EV_SEPARATOR) with digest", "was not predicted", "agrees with --separator rtmr1"}},
		{"", otherInitrd, []string{"rtmr_2: event 6", "check --initrd"}},
		{"", slices.Delete(slices.Clone(good), 4, 6), []string{"rtmr_2: the log lacks the command line", "Linux 6.9"}},
		{"", append(slices.Clone(good), et.Event{Index: 3, Type: 13, Data: []byte("\x1b[2Jlater on")}), []string{`rtmr_2: event 9 (EV_IPL, "[2Jlater on")`}},
		{"--memory 1G", otherInitrd, []string{"all 2 predictions, and from the nearest (memory=2G) in rtmr_2: event 6"}},
	} {
		_, err := measure.Measure(t.Context(), tdxCommand(tdxGuest+" "+c.flags+" --compare "+fileWith(t, et.EventLog(c.events)), tdxLine))
		if fault.Reason(err) != "prediction-mismatch" {
			t.Fatalf("%q: got %v", c.want, err)
		}
		for _, text := range c.want {
			wantErrorWith(t, err, text)
		}
		if remedy := slices.ContainsFunc(c.want, func(s string) bool { return strings.HasPrefix(s, "agrees") }); remedy != strings.Contains(err.Error(), "agrees") {
			t.Errorf("a remedy that is none: %v", err)
		}
	}

	result := measured(t, tdxCommand(tdxGuest+" --memory 1G --compare "+fileWith(t, et.EventLog(good)), tdxLine))
	if want := "the log agrees in rtmr_1, rtmr_2 (7 events) with memory=2G"; len(result.Steps) != 1 || result.Steps[0].Detail != want {
		t.Errorf("got %+v, want %q", result.Steps, want)
	}
}

func TestCompareRefusesBadLogs(t *testing.T) {
	for path, want := range map[string]string{"": "is empty", "initrd": "initrd: not an event log", fileWith(t, et.EventLog(nil)): "has no event"} {
		req := tdxCommand(tdxGuest)
		req.Flags["compare"] = []string{path}
		_, err := measure.Measure(t.Context(), req)
		if wantErrorWith(t, err, want); fault.Reason(err) != "" {
			t.Errorf("bad input is no refusal: %v", err)
		}
	}
	_, _, err := measure.ForRelease(t.Context(), "guest", tdxCommand(tdxGuest+" --compare log"))
	wantErrorWith(t, err, "leave it out of a release")
}

// The kernels of these logs are not at hand. With ours in their place, the rest of RTMR 1 must be as predicted.
func TestCompareWithLogsOfRealTDXGuests(t *testing.T) {
	var logged map[string]tdxBoot
	testkit.Check(t, json.Unmarshal(contentOf(t, testkit.Data(t, "vendor/expected.json")), &logged))
	boots := readTDXVectors(t, tdxData, "boots.json").Boots
	ours := testkit.Must(hex.DecodeString(boots[slices.IndexFunc(boots, func(b tdxBoot) bool { return b.Header == "unpatched" })].KernelDigest))
	for name, separators := range map[string][2]string{"tdx/dstack-1g-ccel.bin": {"rtmr1", "rtmr0"}, "tdx/ovmf-2g-ccel.bin": {"rtmr0", "rtmr1"}} {
		path, right, wrong := testkit.Data(t, "vendor/"+name), separators[0], separators[1]
		compare := func(separator, log string) error {
			_, err := measure.Measure(t.Context(), tdxCommand("tdx kernel --kernel-header unpatched --separator "+separator+" --compare "+log))
			return err
		}
		wantErrorWith(t, compare(right, path), "has digest "+logged[name].KernelDigest+", but the unpatched kernel gives")

		var rtmr1 []et.Event
		for _, e := range testkit.Must(eventlog.Parse(contentOf(t, path))).Events {
			if e.Index == 2 {
				rtmr1 = append(rtmr1, et.Event{Index: e.Index, Type: uint32(e.Type), Data: e.Data, Digest: e.Digest[:]})
			}
		}
		rtmr1[0].Digest = ours
		testkit.Check(t, compare(right, fileWith(t, et.EventLog(rtmr1))))
		wantErrorWith(t, compare(wrong, fileWith(t, et.EventLog(rtmr1))), "agrees with --separator "+right)
	}
}

func TestPCRsReplayTheLogsOfRealBoots(t *testing.T) {
	path := testkit.Data(t, "boot/vectors.json")
	var all struct {
		Boots []struct {
			Log  string
			PCRs map[string]map[string]string
		}
	}
	if err := json.Unmarshal(contentOf(t, path), &all); err != nil || len(all.Boots) == 0 {
		t.Fatalf("no boots: %v", err)
	}
	for _, b := range all.Boots {
		for bank, want := range b.PCRs {
			registers := strings.ReplaceAll(strings.Join(slices.Collect(maps.Keys(want)), ","), "pcr", "")
			got := byLabel(measured(t, command(fmt.Sprintf("pcrs %s --bank %s --register %s", filepath.Join(filepath.Dir(path), b.Log), bank, registers))))
			if !maps.Equal(got, want) {
				t.Errorf("%s, %s: got %v, want %v", b.Log, bank, got, want)
			}
		}
	}
}

// separatorLog is a SHA-384 log with a separator in PCRs 3 and 7.
func separatorLog() []byte {
	return et.EventLog([]et.Event{{Index: 3, Type: 4, Data: make([]byte, 4)}, {Index: 7, Type: 4, Data: make([]byte, 4)}})
}

func TestPCRsReplayALog(t *testing.T) {
	// What every PC's TPM holds in a SHA-384 PCR that has only its separator.
	const separated = "518923b0f955d08da077c96aaba522b9decede61c599cea6c41889cfbea4ae4d50529d96fe4d1afdafb65e7f95bf23c4"
	log := "pcrs " + fileWith(t, separatorLog())
	wantDigests(t, command(log), separated, separated)
	result := measured(t, command(log+" --register 3,12"))
	if want := (map[string]string{"pcr03": separated, "pcr12": strings.Repeat("00", 48)}); !maps.Equal(byLabel(result), want) || len(result.Warnings) != 1 {
		t.Errorf("got %+v", result)
	}
	for line, want := range map[string]string{
		log + " --bank sha256":                     "set --bank to one of: sha384",
		log + " --register 17":                     "has no event for PCR 17",
		"pcrs ccel.bin":                            "use the kind rtmr",
		"pcrs " + fileWith(t, separatorLog()[:99]): "is cut off",
	} {
		_, err := measure.Measure(t.Context(), command(line))
		wantErrorWith(t, err, want)
	}
}

func FuzzEventLogs(f *testing.F) {
	f.Add(separatorLog())
	f.Add(et.EventLog(readTDXVectors(f, tdxData, "boots.json").Boots[0].events(f)))
	f.Fuzz(func(t *testing.T, log []byte) {
		for _, req := range []measure.Request{command("pcrs -"), tdxCommand("tdx kernel --qemu 9.2 --edk2 202411 --compare -")} {
			req.Stdin, req.Explain = bytes.NewReader(log), true
			if result, err := measure.Measure(t.Context(), req); err == nil && len(result.Values) == 0 {
				t.Errorf("%s gave no value and no error", req.Kind)
			}
		}
	})
}
