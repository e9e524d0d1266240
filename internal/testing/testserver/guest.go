package testserver

import (
	"cmp"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"encoding/pem"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-tpm/legacy/tpm2"

	"github.com/rvctl/rvctl/internal/testing/disktest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

const (
	bootTimeout = 10 * time.Minute // a boot takes 15 s on an idle core

	// GuestOptions is the least command line for a kernel with [GuestInitrd].
	GuestOptions = "console=ttyS0 quiet panic=-1 cryptomgr.notests"
	// GuestNonce is what the guest's quote is made over.
	GuestNonce = "0123456789abcdef0123456789abcdef"
)

const guestInit = `#!/busybox sh
/busybox mkdir -p /dev /sys
/busybox mount -t devtmpfs dev /dev
/busybox mount -t sysfs sys /sys
/busybox mount -t securityfs security /sys/kernel/security
report() { echo "<$1>$(/busybox base64 -w0)</>"; }
for n in $(/busybox seq 0 23); do /busybox cat /sys/class/tpm/tpm0/pcr-sha256/$n; done | report pcrs
report log </sys/kernel/security/tpm0/binary_bios_measurements
exec 3<>/dev/tpm0
for command in key quote; do
	/busybox dd bs=4096 count=1 status=none </$command >&3
	/busybox dd bs=4096 count=1 status=none <&3 | report $command
done
/busybox poweroff -f
`

// GuestInitrd returns an initrd that reports what [Boot] returns, and powers off.
func GuestInitrd(t testing.TB) []byte {
	t.Helper()
	template := testkit.Must(tpm2.Public{
		Type: tpm2.AlgECC, NameAlg: tpm2.AlgSHA256, Attributes: tpm2.FlagSignerDefault,
		ECCParameters: &tpm2.ECCParams{Sign: &tpm2.SigScheme{Alg: tpm2.AlgECDSA, Hash: tpm2.AlgSHA256}, CurveID: tpm2.CurveNISTP256},
	}.Encode())
	const createPrimary, quote, endorsement, firstObject = 0x131, 0x158, 0x4000000b, 0x80000000
	keysScheme, allSHA256PCRs := []byte{0, 0x10}, []byte{0, 0, 0, 1, 0, 0x0b, 3, 0xff, 0xff, 0xff}
	return disktest.Initrd(t, disktest.Files{
		"init":  []byte(guestInit),
		"key":   tpmCommand(createPrimary, endorsement, sized(make([]byte, 4)), sized(template), make([]byte, 6)),
		"quote": tpmCommand(quote, firstObject, sized([]byte(GuestNonce)), keysScheme, allSHA256PCRs),
	})
}

func tpmCommand(code, handle uint32, parameters ...[]byte) []byte {
	const emptyPassword = "\x00\x00\x00\x09\x40\x00\x00\x09\x00\x00\x00\x00\x00"
	body := slices.Concat([]byte(emptyPassword), slices.Concat(parameters...))
	header := testkit.Must(binary.Append([]byte{0x80, 2}, binary.BigEndian, []uint32{uint32(14 + len(body)), code, handle}))
	return append(header, body...)
}

func sized(data []byte) []byte {
	return append(binary.BigEndian.AppendUint16(nil, uint16(len(data))), data...)
}

func cutSized(data []byte) (field, rest []byte) {
	end := 2 + int(binary.BigEndian.Uint16(data))
	return data[2:end], data[end:]
}

// A Machine says how to boot an image.
type Machine struct {
	Format     string // as QEMU names it; raw if empty
	SecureBoot bool
}

// A Guest is what a booted guest reported.
type Guest struct {
	PCRs     []string // of the SHA-256 bank, in hex
	Log      []byte
	Evidence []byte // a quote by its TPM, as Trustee's JSON
	Key      []byte // that signed the quote, in PEM
}

// Boot runs an image that holds [GuestInitrd] under QEMU, OVMF and swtpm, with no network, until it powers off.
func Boot(t testing.TB, image string, m Machine) *Guest {
	t.Helper()
	qemu, code, vars := testkit.Tool(t, "qemu-system-x86_64"), "OVMF_CODE_4M.fd", "OVMF_VARS_4M.fd"
	args := []string{"-machine", "q35"}
	if m.SecureBoot {
		code, vars = "OVMF_CODE_4M.secboot.fd", "OVMF_VARS_4M.snakeoil.fd"
		args = []string{"-machine", "q35,smm=on", "-global", "driver=cfi.pflash01,property=secure,value=on"}
	}
	code, vars = disktest.Write(t, disktest.Installed(t, "/usr/share/OVMF/"+code)), disktest.Write(t, disktest.Installed(t, "/usr/share/OVMF/"+vars))

	state, err := os.MkdirTemp("", "tpm") // a test's own folder may be too long for a socket's name
	testkit.Check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(state) })
	socket, console := filepath.Join(state, "socket"), filepath.Join(state, "console")
	tpm := start(t, testkit.Tool(t, "swtpm"), "socket", "--tpm2", "--tpmstate", "dir="+state, "--ctrl", "type=unixio,path="+socket, "--terminate")
	testkit.Check(t, tpm.await(func() error { _, err := os.Stat(socket); return err }))

	// No bootindex: it would put the disk ahead of the entry that shim's fallback makes.
	machine := start(t, qemu, append(args, "-accel", "tcg", "-m", "512", "-nodefaults", "-nic", "none", "-display", "none", "-serial", "file:"+console,
		"-drive", "if=pflash,format=raw,readonly=on,file="+code, "-drive", "if=pflash,format=raw,file="+vars,
		"-chardev", "socket,id=c,path="+socket, "-tpmdev", "emulator,id=t,chardev=c", "-device", "tpm-tis,tpmdev=t",
		"-drive", "if=none,id=d,snapshot=on,format="+cmp.Or(m.Format, "raw")+",file="+image, "-device", "virtio-blk-pci,drive=d")...)
	select {
	case <-machine.exited:
	case <-time.After(bootTimeout):
	}
	printed, _ := os.ReadFile(console) // absent if QEMU did not start
	reports := map[string][]byte{}
	for _, found := range regexp.MustCompile(`<(\w+)>([\w+/=]+)</>`).FindAllSubmatch(printed, -1) {
		reports[string(found[1])] = testkit.Must(base64.StdEncoding.DecodeString(string(found[2])))
	}
	if len(reports["quote"]) < 100 {
		t.Fatalf("the guest made no quote. QEMU said %q, and the console ends in %q", disktest.Read(t, machine.log), printed[max(0, len(printed)-maxLogTail):])
	}
	return guestOf(reports)
}

func guestOf(reports map[string][]byte) *Guest {
	// A response has a header of 10 bytes, any handle, and the size of its parameters.
	public, _ := cutSized(reports["key"][18:])
	message, rest := cutSized(reports["quote"][14:])
	signature := rest[:len(rest)-5] // the session follows
	key := testkit.Must(x509.MarshalPKIXPublicKey(testkit.Must(testkit.Must(tpm2.DecodePublic(public)).Key())))
	pcrs := strings.Fields(strings.ToLower(string(reports["pcrs"])))
	quote := map[string]any{"message": message, "signature": signature, "pcrs": pcrs}
	return &Guest{
		PCRs:     pcrs,
		Log:      reports["log"],
		Evidence: testkit.Must(json.Marshal(map[string]any{"ak_public": key, "tpm_quote": quote})),
		Key:      pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: key}),
	}
}
