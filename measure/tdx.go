package measure

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"io"
	"maps"
	"strings"

	"github.com/rvctl/rvctl/internal/format/eventlog"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/measure/internal/bzimage"
	"github.com/rvctl/rvctl/measure/internal/pe"
)

// maxKernelSize bounds a bzImage, which is held in memory to be hashed once for each header.
const maxKernelSize = 512 << 20

func tdxKind() Kind {
	return Kind{
		Name:    "tdx",
		Summary: "RTMR 1, RTMR 2 and MRTD of an Intel TDX guest whose kernel QEMU boots directly",
		Operand: "KERNEL",
		Example: "rvctl measure tdx vmlinuz --initrd initrd --append quiet --memory 2G --qemu 9.2 --edk2 202411",
		Flags: []Flag{
			{Name: "kernel", Type: Input, Usage: "the bzImage of QEMU's -kernel"},
			{Name: "initrd", Type: Input, Usage: "the file of QEMU's -initrd"},
			{Name: "append", Type: List, Usage: "the text of QEMU's -append; repeat it for several, since commas are part of the text"},
			{Name: "vcpus", Type: List, Usage: "numbers such as 1-8, each of which takes the place of " + vcpusMark + " in --append"},
			{Name: "memory", Type: List, Usage: "the sizes of QEMU's -m, such as 2G,2560M; needed for a patched header with an initrd"},
			{Name: "firmware", Type: Input, Usage: "the TDX firmware, for mr_td"},
			{Name: "qemu", Usage: "the host's version of QEMU, such as 10.1"},
			{Name: "edk2", Usage: "the firmware's release of edk2, such as 202502"},
			{Name: "kernel-header", Usage: "patched or unpatched: the kernel as the firmware measures it (default by --qemu and --edk2)"},
			{Name: "initrd-option", Usage: "after or before: where the firmware adds initrd=initrd to the command line (default by --edk2)"},
			{Name: "separator", Usage: "rtmr0 or rtmr1: where the firmware measures its last separator (default by --edk2)"},
			{Name: "page-order", Usage: "single-pass or two-pass, as for the kind mrtd (default by --qemu)"},
			{Name: "value", Type: List, Usage: "the values to give, such as rtmr_1,rtmr_2 (default all that the inputs give)"},
			compareFlag(),
		},
		run: measureTDX,
	}
}

// A tdxRun holds the files of a guest, which all of its boots share.
type tdxRun struct {
	*job
	kernel        []byte // its header is overwritten for each digest
	header        bzimage.Header
	kernelDigests map[bzimage.Header][]byte
	initrdSize    int64
	initrdDigest  []byte
	mrtd          []byte
}

// A tdxLaunch is one way to start the guest. What has no bearing on its values is left empty.
type tdxLaunch struct {
	tdxHost
	cmdline string
	memory  int64
	label   string
}

func measureTDX(ctx context.Context, j *job) error {
	launches, err := j.tdxLaunches()
	if err != nil {
		return err
	}
	wanted, err := j.tdxValues()
	if err != nil {
		return err
	}
	r := &tdxRun{job: j, kernelDigests: map[bzimage.Header][]byte{}}
	if err := r.load(ctx, launches[0].pageOrder); err != nil {
		return err
	}
	boots := make([]boot, len(launches))
	for i, launch := range launches {
		if boots[i], err = r.boot(ctx, launch); err != nil {
			return err
		}
		r.emit(launch, boots[i], wanted)
	}
	if len(j.result.Values) == 0 {
		return errors.New("a guest with no command line and no initrd has no tdvfkernelparams; give --append, or another --value")
	}
	if err := j.predicted(rtmrBank, boots...); err != nil {
		return r.withRemedy(ctx, launches, err)
	}
	return nil
}

func (r *tdxRun) load(ctx context.Context, pageOrder string) (err error) {
	if r.kernel, err = r.readInput(ctx, "kernel", r.path(), maxKernelSize); err != nil {
		return err
	}
	if err := r.checkKernel(); err != nil {
		return input.FileError(r.path(), err)
	}
	if r.given("initrd") {
		recorded, measured := sha256.New(), sha512.New384()
		if r.initrdSize, err = r.stream(ctx, io.MultiWriter(recorded, measured), r.inputPath("initrd")); err != nil {
			return err
		}
		r.recordInput("initrd", recorded.Sum(nil))
		if r.initrdDigest = measured.Sum(nil); r.initrdSize == 0 {
			return fmt.Errorf("%s is empty; for a guest without an initrd, leave out --initrd", r.inputPath("initrd"))
		}
	}
	if r.given("firmware") {
		r.mrtd, err = r.firmwareMRTD(ctx, r.inputPath("firmware"), pageOrder)
	}
	return err
}

func (r *tdxRun) checkKernel() (err error) {
	image, peErr := pe.Parse(bytes.NewReader(r.kernel), int64(len(r.kernel)))
	if peErr == nil && len(named(image.Sections, ".linux")) > 0 {
		return errors.New("is a UKI, whose stub measures more than this kind predicts; replay a trusted guest's log with the kind rtmr")
	}
	if r.header, err = bzimage.Parse(r.kernel); err != nil {
		return err
	}
	if peErr != nil {
		return fmt.Errorf("the firmware starts only a kernel with a sound EFI stub (CONFIG_EFI_STUB): %w", peErr)
	}
	// Vendors backport this, so the version alone is no ground to refuse.
	const risk = "the command line and initrd go unmeasured: rtmr_2 stays zero, or is whatever the host's initrd makes it; check a real boot with --compare"
	if major, minor, ok := bzimage.Version(r.kernel); !ok {
		r.warn("%s states no version of Linux; if it is older than 6.9, %s", r.path(), risk)
	} else if major < 6 || major == 6 && minor < 9 {
		r.warn("%s is Linux %d.%d, and only 6.9 and later extend RTMR 2; without a backport, %s", r.path(), major, minor, risk)
	}
	return nil
}

// kernelDigest returns the Authenticode digest of the kernel as the firmware gets it.
func (r *tdxRun) kernelDigest(l tdxLaunch) (digest []byte, err error) {
	header := r.header
	if l.header == "patched" {
		if header, err = header.Patched(l.cmdline, r.initrdSize, l.memory); err != nil {
			return nil, err
		}
	}
	if known := r.kernelDigests[header]; known != nil {
		return known, nil
	}
	copy(r.kernel, header[:])
	image, err := pe.Parse(bytes.NewReader(r.kernel), int64(len(r.kernel)))
	if err != nil {
		return nil, input.FileError(r.path(), err)
	}
	ranges, err := image.Authenticode()
	if err != nil {
		return nil, input.FileError(r.path(), err)
	}
	h := sha512.New384()
	for _, part := range ranges {
		h.Write(r.kernel[part.Offset:][:part.Size])
	}
	r.kernelDigests[header] = h.Sum(nil)
	return r.kernelDigests[header], nil
}

// loadOptions returns what the firmware passes to the kernel, or nil. It widens
// each byte to UTF-16 without decoding UTF-8.
func (l tdxLaunch) loadOptions() []byte {
	text := l.cmdline
	switch l.initrdOption {
	case "after":
		text += " initrd=initrd"
	case "before":
		text = "initrd=initrd " + text
	}
	if text == "" {
		return nil
	}
	var wide []byte
	for _, b := range []byte(text + "\x00") {
		wide = append(wide, b, 0)
	}
	return wide
}

func (r *tdxRun) boot(ctx context.Context, l tdxLaunch) (boot, error) {
	if err := ctx.Err(); err != nil {
		return boot{}, err
	}
	kernel, err := r.kernelDigest(l)
	if err != nil {
		return boot{}, err
	}
	b := boot{label: l.label, registers: []int{1, 2}, surplus: map[int]string{
		1: "--separator, and that QEMU boots the kernel directly, with no shim or disk",
		2: "--append and --initrd, and that nothing in the guest extends RTMR 2",
	}}
	add := func(register int, typ eventlog.Type, what string, digest []byte, flag string) {
		b.events = append(b.events, event{register: register, typ: typ, what: what, digest: digest, flag: flag})
	}
	action := func(text string) {
		add(1, eventlog.EFIAction, fmt.Sprintf("%q", text), sum(sha512.New384, []byte(text)), "that the firmware is edk2's")
	}

	kernelFlags := "--kernel and --kernel-header"
	if l.header == "patched" {
		kernelFlags = "--kernel and --kernel-header, and what the patch holds: --memory, the size of --initrd, and vga= in --append"
	}
	add(1, eventlog.EFIApplication, "the "+l.header+" kernel", kernel, kernelFlags)
	action("Calling EFI Application from Boot Option")
	if l.separator == "rtmr1" {
		add(1, eventlog.Separator, "the separator", sum(sha512.New384, make([]byte, 4)), "--separator")
	}
	const oldKernel = ", and that the kernel is new enough to measure it (Linux 6.9)"
	if options := l.loadOptions(); options != nil {
		add(2, eventlog.EventTag, "the command line", sum(sha512.New384, options), "--append and --initrd-option"+oldKernel)
	}
	if r.initrdSize > 0 {
		add(2, eventlog.EventTag, "the initrd", r.initrdDigest, "--initrd"+oldKernel)
	}
	action("Exit Boot Services Invocation")
	action("Exit Boot Services Returned with Success")
	return b, nil
}

// emit adds the wanted values of one launch.
func (r *tdxRun) emit(l tdxLaunch, b boot, wanted []string) {
	values := map[string][]byte{
		"mr_td": r.mrtd, "rtmr_1": rtmrBank.replay(b.events, 1), "rtmr_2": rtmrBank.replay(b.events, 2), "tdvfkernel": b.events[0].digest,
	}
	if options := l.loadOptions(); options != nil {
		values["tdvfkernelparams"] = sum(sha512.New384, options)
	}
	shared := l.parameters()
	for _, name := range wanted {
		digest := values[name]
		if names.Combined(name) != nil {
			digest = names.Combine(name, values)
		}
		if digest != nil {
			parameters := maps.Clone(shared)
			parameters["value"] = name
			r.add(strings.TrimSuffix(name+":"+l.label, ":"), "sha384", digest, parameters).reference = name
		}
	}
}

// parameters holds what the versions decided and not the versions, so that
// measuring again does not depend on what a later rvctl knows of them.
func (l tdxLaunch) parameters() map[string]string {
	parameters := map[string]string{"kernel-header": l.header, "initrd-option": l.initrdOption, "separator": l.separator, "page-order": l.pageOrder}
	if l.memory > 0 {
		parameters["memory"] = memoryText(l.memory)
	}
	maps.DeleteFunc(parameters, func(_, value string) bool { return value == "" })
	parameters["append"] = l.cmdline
	return parameters
}
