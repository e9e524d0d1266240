package tpm

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"os"
	"slices"
	"testing"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/trustee"
)

const (
	noAction    = 3
	tagged      = 6
	loader      = 0x0d
	application = 0x80000003
)

func hashOf(text string) []byte {
	sum := sha256.Sum256([]byte(text))
	return sum[:]
}

func logged(pcr, kind uint32, data, measured string) et.Event {
	return et.Event{Index: pcr, Type: kind, Data: []byte(data), Digest: hashOf(measured)}
}

func image(file string) string {
	data := bytes.Repeat([]byte{0}, 32)
	for _, c := range []byte(file) {
		data = append(data, c, 0)
	}
	return string(data)
}

func grubBoot() []et.Event {
	return []et.Event{
		logged(4, application, image(`\EFI\alinux\SHIMx64.efi`), "shim"),
		logged(4, application, image(`\EFI\alinux\grubx64.efi`), "grub"),
		logged(9, loader, "grub_linuxefi Kernel\x00", "kernel"),
		logged(8, loader, "grub_kernel_cmdline /vmlinuz ro\x00", "/vmlinuz ro"),
		logged(9, loader, "grub_linuxefi Initrd\x00", "initrd"),
	}
}

func TestTheBootLogGivesAnolisItsMeasurements(t *testing.T) {
	m := et.NewTPM(t)
	opts := evidence.Options{Keys: m.Keys(), Trustee: trustee.Anolis}
	unmeasured := logged(9, noAction, "grub_linuxefi Kernel\x00", "another kernel")
	data := m.AnolisEvidence(et.Guest{Boot: append(grubBoot(), unmeasured)})
	want := map[string]any{"kernel_cmdline": "grub_kernel_cmdline /vmlinuz ro\x00", "measurement.kernel_cmdline.SHA-256": hex.EncodeToString(hashOf("/vmlinuz ro"))}
	for _, component := range []string{"shim", "grub", "kernel", "initrd"} {
		want["measurement."+component+".SHA-256"] = hex.EncodeToString(hashOf(component))
	}
	result := mustVerify(t, data, opts)
	if et.WantClaims(t, result.Claims, want); !slices.Contains(result.Checks, "event-log") || result.Unchecked != nil {
		t.Errorf("checked %q, and not %q", result.Checks, result.Unchecked)
	}

	retold := grubBoot()
	retold[3].Data = []byte("grub_kernel_cmdline /vmlinuz lockdown\x00")
	et.WantClaims(t, mustVerify(t, et.Edit(t, data, "eventlog", et.TPMLog(retold)), opts).Claims, map[string]any{"kernel_cmdline": nil})
}

func TestALogThatIsNotTheQuotedOneIsRefused(t *testing.T) {
	m := et.NewTPM(t)
	opts, data := evidence.Options{Keys: m.Keys()}, m.AnolisEvidence(et.Guest{Boot: grubBoot()})
	for i := range grubBoot() {
		changed := grubBoot()
		changed[i].Digest = hashOf("something else")
		wantRefusal(t, et.Edit(t, data, "eventlog", et.TPMLog(changed)), opts, evidence.EventLogMismatch)
	}
	onlySHA1 := slices.Concat([]byte{9, 0, 0, 0, loader, 0, 0, 0}, make([]byte, 20), []byte{6, 0, 0, 0}, []byte("Kernel"))
	wantRefusal(t, et.Edit(t, data, "eventlog", onlySHA1), opts, evidence.EventLogMismatch)
	_, err := Verify(et.Edit(t, data, "eventlog", "AAAA"), opts)
	et.WantBadInput(t, err, "eventlog: not an event log")

	m.Selection[8], m.Unquoted = 0xfd, []int{9}
	wantRefusal(t, m.AnolisEvidence(et.Guest{Boot: grubBoot()}), opts, evidence.EventLogMismatch)
}

func TestTheAgentsLogContinuesTheBootLog(t *testing.T) {
	agentEvent := func(text, measured string) []et.Event {
		tag := func(text string) string {
			return "LEAA" + string(binary.LittleEndian.AppendUint32(nil, uint32(len(text)))) + text
		}
		return []et.Event{logged(9, tagged, tag(text), tag(measured))}
	}
	m, honest := et.NewTPM(t), agentEvent("file /etc/a 01", "file /etc/a 01")
	opts := evidence.Options{Keys: m.Keys(), Trustee: trustee.Anolis}
	data := et.Edit(t, m.AnolisEvidence(et.Guest{Boot: append(grubBoot(), honest...)}), "eventlog", et.TPMLog(grubBoot()))
	wantRefusal(t, data, opts, evidence.EventLogMismatch)
	wantRefusal(t, et.Edit(t, data, "aa_eventlog", et.TPMLog(agentEvent("file /etc/a 02", "file /etc/a 01"))), opts, evidence.EventLogMismatch)
	events := claims.List(mustVerify(t, et.Edit(t, data, "aa_eventlog", et.TPMLog(honest)), opts).Claims["uefi_event_logs"])
	et.WantClaims(t, events[0].(map[string]any), map[string]any{
		"index": 9, "details.data.operation": "/etc/a", "digests": []map[string]string{{"alg": "SHA-256", "digest": hex.EncodeToString(honest[0].Digest)}},
	})
}

func TestALogFromSwtpm(t *testing.T) {
	read := func(name string) []byte {
		return testkit.Must(os.ReadFile(testkit.Data(t, "trustee/anolis-tpm/"+name)))
	}
	opts := evidence.Options{Keys: testkit.Must(pki.ParseKeys(read("ak.pem"))), ReportData: read("nonce"), Trustee: trustee.Anolis}
	et.WantClaims(t, mustVerify(t, read("evidence.json"), opts).Claims, map[string]any{"measurement.kernel.SHA-256": hex.EncodeToString(hashOf("old-kernel"))})
}
