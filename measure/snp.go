package measure

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/measure/internal/firmware"
	"github.com/rvctl/rvctl/measure/internal/sev"
	"github.com/rvctl/rvctl/measure/internal/stablefile"
)

func snpKind() Kind {
	return Kind{
		Name:    "snp",
		Summary: "The launch digest of an AMD SEV, SEV-ES or SEV-SNP guest",
		Operand: "OVMF",
		Example: "rvctl measure snp --ovmf OVMF.fd --vcpus 1,2,4-16 --vcpu-type EPYC-Milan",
		Flags: []Flag{
			{Name: "mode", Default: sev.ModeSNP, Usage: "snp, sev, seves, snp:ovmf-hash or snp:svsm"},
			{Name: "ovmf", Type: Input, Usage: "the firmware"},
			{Name: "vcpus", Type: List, Usage: "vCPU counts, such as 1,2,4-16"},
			{Name: "vcpu-type", Type: List, Usage: "QEMU's vCPU types, such as EPYC-Milan,EPYC-Genoa"},
			{Name: "vcpu-sig", Usage: "the vCPU signature, in place of --vcpu-type"},
			{Name: "vcpu-family", Usage: "with --vcpu-model and --vcpu-stepping, in place of --vcpu-sig"},
			{Name: "vcpu-model", Usage: "see --vcpu-family"},
			{Name: "vcpu-stepping", Usage: "see --vcpu-family"},
			{Name: "vmm-type", Default: sev.QEMU, Usage: "QEMU, ec2 or gce"},
			{Name: "kernel", Type: Input, Usage: "the kernel, if QEMU boots it with kernel-hashes=on"},
			{Name: "initrd", Type: Input, Usage: "the initrd of --kernel"},
			{Name: "append", Usage: "the command line of --kernel"},
			{Name: "guest-features", Default: "0x1", Usage: "the SEV features in each VMSA; 0x21 adds DebugSwap"},
			{Name: "legacy-fpu", Type: Switch, Usage: "leave mxcsr and x87_fcw zero, as QEMU on Linux before 6.10 does"},
			{Name: "legacy-rdx", Type: Switch, Usage: "leave rdx zero, as ec2 used to"},
			{Name: "snp-ovmf-hash", Usage: "the output of --mode snp:ovmf-hash, in place of the firmware's pages"},
			{Name: "svsm", Type: Input, Usage: "the SVSM, for --mode snp:svsm"},
			{Name: "vars-size", Usage: "the size of OVMF_VARS in bytes, for --mode snp:svsm"},
			{Name: "vars-file", Type: Input, Usage: "OVMF_VARS, in place of --vars-size; only its size counts"},
			{Name: "match", Type: ActionText, Usage: "find the flags that give this digest, in hex or base64"},
			{Name: "output-format", Type: ActionText, Default: "hex", Usage: "hex or base64"},
			{Name: "dump-vmsa", Type: Action, Usage: "write each vCPU's initial state to vmsaN.bin"},
			{Name: "verbose", Short: "v", Type: Action, Usage: "print a sentence around the digest"},
		},
		run: measureSNP,
	}
}

// An snpRun is a loaded guest, ready to be launched on any host.
type snpRun struct {
	*job
	mode       string
	launch     *sev.Launch
	parameters map[string]string // those that describe the guest
}

func measureSNP(ctx context.Context, j *job) error {
	mode, err := j.choice("mode")
	if err != nil {
		return err
	}
	r := &snpRun{job: j, mode: mode, parameters: map[string]string{"mode": mode}}
	if err := r.checkFlags(); err != nil {
		return err
	}
	if r.given("match") {
		return r.match(ctx)
	}
	if !r.hasVCPUs() {
		if err := r.load(ctx); err != nil {
			return err
		}
		r.emit("", r.launch.Digest(), r.parameters)
		return nil
	}

	counts, err := r.numbers("vcpus", 1, maxVCPUs)
	if err != nil {
		return err
	}
	hosts, err := r.hosts()
	switch {
	case err != nil:
		return err
	case len(counts) == 0:
		return fmt.Errorf("mode %s needs --vcpus, such as --vcpus 1,2,4-16", mode)
	case len(hosts) == 0:
		return errors.New("QEMU needs --vcpu-type, such as EPYC-Milan, or --vcpu-sig or --vcpu-family")
	case len(hosts) > 1 && r.on("dump-vmsa"):
		return errors.New("--dump-vmsa takes one --vcpu-type, since each has its own VMSAs")
	}
	if err := r.load(ctx); err != nil {
		return err
	}
	for _, h := range hosts {
		if err := r.launchOn(h, counts); err != nil {
			return err
		}
	}
	return nil
}

func (r *snpRun) hasVCPUs() bool { return r.mode != sev.ModeSEV && r.mode != sev.ModeFirmwareHash }

// load reads the guest's files and hashes its memory.
func (r *snpRun) load(ctx context.Context) (err error) {
	g := sev.Guest{Mode: r.mode, Trace: r.step}
	if g.Firmware, err = r.readFirmware(ctx, "ovmf", r.path()); err != nil {
		return err
	}
	if r.uses("kernel") {
		if g.HashTable, err = r.hashTable(ctx); err != nil {
			return err
		}
	}
	if r.uses("snp-ovmf-hash") {
		if g.FirmwareHash, err = input.Hex(r.text("snp-ovmf-hash")); err != nil || len(g.FirmwareHash) != sha512.Size384 {
			return errors.New("--snp-ovmf-hash is 96 hex digits, as --mode snp:ovmf-hash prints them")
		}
		r.parameters["snp-ovmf-hash"] = hex.EncodeToString(g.FirmwareHash)
	}
	files := r.path()
	if r.mode == sev.ModeSVSM {
		if g.SVSM, err = r.readFirmware(ctx, "svsm", r.inputPath("svsm")); err != nil {
			return err
		}
		if g.VarsSize, err = r.varsSize(); err != nil {
			return err
		}
		r.parameters["vars-size"] = strconv.FormatUint(g.VarsSize, 10)
		files += " with " + r.inputPath("svsm")
	}
	if r.launch, err = sev.Load(g); err != nil {
		return input.FileError(files, err)
	}
	if g.FirmwareHash != nil && !bytes.Equal(g.FirmwareHash, r.launch.FileHash()) {
		report := r.warn
		if r.checking { // the file would be taken as proof of a firmware that nobody has seen
			report = r.object
		}
		report("--snp-ovmf-hash is not the hash of %s, so the digest is for another firmware with the same tables", r.path())
	}
	return nil
}

func (j *job) readFirmware(ctx context.Context, name, path string) (*firmware.Image, error) {
	data, err := j.readInput(ctx, name, path, firmware.MaxSize)
	if err != nil {
		return nil, err
	}
	image, err := firmware.Parse(data)
	return image, input.FileError(path, err)
}

func (r *snpRun) hashTable(ctx context.Context) ([]byte, error) {
	digests := map[string][]byte{}
	for _, name := range []string{"kernel", "initrd"} {
		h := sha256.New()
		if r.given(name) {
			size, err := r.stream(ctx, h, r.inputPath(name))
			if err != nil {
				return nil, err
			}
			r.recordInput(name, h.Sum(nil))
			r.step(name, h.Sum(nil), "sha256 of %d bytes", size)
		}
		digests[name] = h.Sum(nil)
	}
	if line := r.text("append"); line != "" {
		r.parameters["append"] = line
		r.step("command line", nil, "%q", line)
	}
	return sev.HashTable(digests["kernel"], digests["initrd"], r.text("append")), nil
}

// varsSize records no digest of --vars-file, which changes with every boot while its size stays.
func (r *snpRun) varsSize() (uint64, error) {
	if r.given("vars-size") {
		return r.number("vars-size", 1<<32)
	}
	f, err := stablefile.Open(r.inputPath("vars-file"))
	if err != nil {
		return 0, err
	}
	defer f.Close()
	return uint64(f.Size), nil
}

// launchOn adds a value for each of the ascending vCPU counts.
func (r *snpRun) launchOn(h snpHost, counts []int) error {
	most := slices.Max(counts)
	if err := r.launch.CheckVCPUs(most); err != nil {
		return input.FileError(r.path(), err)
	}
	digests, err := r.launch.Digests(h.Host, most)
	if err != nil {
		return err
	}
	shared := r.hostParameters(h)
	for count, digest := range digests {
		r.step("VMSA", digest, "vCPU %s", h.label(count))
		if _, wanted := slices.BinarySearch(counts, count); wanted {
			parameters := maps.Clone(shared)
			parameters["vcpus"] = strconv.Itoa(count)
			r.emit(h.label(count), digest, parameters)
		}
	}
	if !r.on("dump-vmsa") {
		return nil
	}
	page, other := r.launch.VMSAs(h.Host)
	for i := range most {
		if err := atomicfile.Write(r.resolve(fmt.Sprintf("vmsa%d.bin", i)), page, 0o644); err != nil {
			return err
		}
		page = other
	}
	return nil
}

// emit adds a value, to be printed as sev-snp-measure would.
func (r *snpRun) emit(label string, digest []byte, parameters map[string]string) {
	v := r.add(label, algorithmOfSize(len(digest)), digest, parameters)
	text := v.Digest
	if r.uses("output-format") && r.text("output-format") == "base64" {
		text = base64.StdEncoding.EncodeToString(digest)
		v.Display = text
	}
	if r.uses("verbose") {
		names := map[string]string{sev.ModeSEV: "SEV", sev.ModeES: "SEV_ES", sev.ModeSNP: "SEV_SNP", sev.ModeSVSM: "SEV_SNP_SVSM"}
		v.Display = fmt.Sprintf("Calculated %s guest measurement: %s", names[r.mode], text)
	}
}
