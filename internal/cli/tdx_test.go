package cli

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// A tdxRoad makes guests from the digests that OVMF measured in real boots.
type tdxRoad struct {
	road
	intel        *et.Intel
	initrd, mrtd []byte
	boots        []struct {
		Kernel  string `json:"kernel_digest"`
		Options string `json:"load_options_digest"`
	}
}

// Places in boots.json: one command line with 2 GiB and with 1 GiB, and another, with vga=, with 2 GiB.
const plainBoot, smallBoot, vgaBoot = 0, 1, 7

func newTDXRoad(t *testing.T) tdxRoad {
	read := func(name string) []byte {
		return testkit.Must(os.ReadFile(filepath.Join(testkit.Root(), "measure", "testdata", "tdx", name)))
	}
	r := tdxRoad{road: newRoad(t), intel: et.NewIntel(t), initrd: read("initrd")}
	r.ctx = pki.WithTestRoots(t.Context(), r.intel.Roots()...)
	testkit.Check(t, json.Unmarshal(read("boots.json"), &struct{ Boots any }{&r.boots}))
	r.write("kernel", string(read("kernel")))
	r.write("initrd", string(r.initrd))
	r.write("collateral.json", string(r.intel.Collateral()))
	r.mrtd = testkit.Must(hex.DecodeString(r.run(0, "measure mrtd OVMF.fd")))
	return r
}

// publish releases and imports artifacts, and the values that every guest needs beside them.
func (r tdxRoad) publish(id, artifacts, values string) {
	r.Helper()
	r.write("rv-release.yaml", fmt.Sprintf("release: {id: %s, version: \"1\", expires: 2060-01-01}\nartifacts: [%s]\nvalues: {%s}\n", id, artifacts, values))
	r.run(0, "release -f rv-release.yaml --out "+id)
	r.run(0, "import "+id+bundleName)
}

// guest has the kernel of one boot and the command line of another.
func (r tdxRoad) guest(kernel, options int) et.Guest {
	digest := func(text string) []byte { return testkit.Must(hex.DecodeString(text)) }
	events := et.DirectBoot(digest(r.boots[kernel].Kernel), digest(r.boots[options].Options), r.initrd)
	return et.Guest{Measurement: r.mrtd, ReportData: []byte("nonce"), Events: events}
}

func (r tdxRoad) judge(status int, evidence []byte, flags string, texts ...string) {
	r.Helper()
	r.write("evidence", string(evidence))
	r.run(status, "appraise --tee tdx --runtime-raw nonce --collateral collateral.json --explain --evidence evidence "+flags, texts...)
}

const (
	tdxBoot  = `kind: tdx, kernel: kernel, initrd: initrd, qemu: 9.2, edk2: 202411, `
	tdxPlain = `append: "console=ttyS0 root=/dev/vda1"`
	tdxXFAM  = `xfam: e702060000000000`
)

func TestFromKernelToVerdict(t *testing.T) {
	r := newTDXRoad(t)
	r.publish("guest", `{name: vm, `+tdxBoot+`firmware: OVMF.fd, memory: [1G, 2G], append: ["console=ttyS0 root=/dev/vda1", "quiet vga=0x317 ro"]}`, tdxXFAM)
	r.run(0, "verify guest"+bundleName+" --artifact vm=kernel --artifact vm.initrd=initrd --artifact vm.firmware=OVMF.fd")
	r.run(1, "verify guest"+bundleName+" --artifact vm=kernel --artifact vm.initrd=kernel --artifact vm.firmware=OVMF.fd", "artifact-mismatch")

	for _, boot := range []int{plainBoot, smallBoot, vgaBoot} {
		r.judge(0, r.intel.Evidence(r.guest(boot, boot)), "", "rtmr_1: match", "tdvfkernel: match", "tdvfkernelparams: match", "tdx_combination_mr_td: match")
	}
	mixed := r.intel.Evidence(r.guest(vgaBoot, plainBoot))
	r.judge(1, mixed, "", "rtmr_1: match", "rtmr_2: match", "tdx_combination_mr_td does not match")

	changed := r.guest(plainBoot, plainBoot)
	changed.Events[4].Digest[0]++
	r.judge(1, r.intel.Evidence(changed), "", "rtmr_2 does not match", "tdvfkernelparams does not match")
	// The registers cover the events, so a guest need send no log.
	r.judge(0, r.intel.Quote(r.guest(plainBoot, plainBoot)), "", "rtmr_1: match")
	r.judge(1, r.intel.Quote(changed), "", "rtmr_2 does not match")

	// A flat list of names keeps the combinations too, for the built-in policy.
	var exported struct{ Reference json.RawMessage }
	testkit.Check(t, json.Unmarshal([]byte(r.run(0, "values export --format opa-data")), &exported))
	r.write("flat.json", string(exported.Reference))
	r.judge(0, r.intel.Evidence(r.guest(vgaBoot, vgaBoot)), "--insecure-values flat.json")
	r.judge(1, mixed, "--insecure-values flat.json", "tdx_combination_mr_td does not match")
}

func TestTwoTDXArtifactsOfOneReleaseDoNotMix(t *testing.T) {
	r := newTDXRoad(t)
	const registers = `value: [rtmr_1, rtmr_2], `
	r.publish("guest", `{name: a, `+tdxBoot+registers+`memory: 1G, `+tdxPlain+`}, {name: b, `+tdxBoot+registers+`memory: 2G, append: "quiet vga=0x317 ro"}, `+
		`{name: mr_td, kind: mrtd, path: OVMF.fd}`, tdxXFAM)
	// These names need no event log.
	r.judge(0, r.intel.Quote(r.guest(smallBoot, smallBoot)), "")
	r.judge(0, r.intel.Quote(r.guest(vgaBoot, vgaBoot)), "")
	r.judge(1, r.intel.Quote(r.guest(smallBoot, vgaBoot)), "", "rtmr_1: match", "rtmr_2: match", "tdx_combination does not match")
	r.judge(1, r.intel.Quote(r.guest(vgaBoot, smallBoot)), "", "rtmr_1: match", "rtmr_2: match", "tdx_combination does not match")
}

func TestOnlyTheFirstEventIsTheKernel(t *testing.T) {
	r := newTDXRoad(t)
	// This guest extends the digests of the released kernel and command line after its own.
	late, good := r.guest(vgaBoot, vgaBoot), r.guest(plainBoot, plainBoot)
	late.Events[1].Type, late.Events[4].Data = 13, nil
	late.Events = append(late.Events, good.Events[1], good.Events[4])
	// Nor does an event count that extends nothing.
	late.Events = slices.Insert(late.Events, 0, et.Event{Index: 2, Type: 3, Digest: good.Events[1].Digest})
	r.write("late.bin", string(et.EventLog(late.Events)))
	r.write("good.bin", string(et.EventLog(good.Events)))
	r.publish("late", `{name: rtmr, kind: rtmr, path: late.bin, register: 1-2}, {name: mr_td, kind: mrtd, path: OVMF.fd}`, tdxXFAM)
	r.publish("good", `{name: rtmr, kind: rtmr, path: good.bin, register: 1-2}, {name: mr_td, kind: mrtd, path: OVMF.fd}`, tdxXFAM)
	r.judge(0, r.intel.Evidence(late), "")

	r.publish("narrower", `{name: vm, `+tdxBoot+`memory: 2G, value: [tdvfkernel, tdvfkernelparams], `+tdxPlain+`}`, "")
	r.judge(0, r.intel.Evidence(good), "")
	r.judge(1, r.intel.Evidence(late), "", "tdvfkernel does not match", "tdvfkernelparams does not match")
	r.judge(1, r.intel.Quote(late), "", "the evidence has no log")
	r.judge(1, et.Edit(t, r.intel.Evidence(late), "cc_eventlog", et.EventLog(good.Events)), "", "event-log-mismatch")
}
