package measure

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/measure/internal/sev"
)

const maxVCPUs = 4096

// overruledBy names the setting that leaves a flag without effect, or returns "".
func (r *snpRun) overruledBy(flag string) string {
	var applies bool
	switch flag {
	case "mode", "ovmf", "match":
		applies = true
	case "output-format", "verbose":
		applies = r.mode != sev.ModeFirmwareHash
	case "kernel", "initrd", "append":
		applies = r.mode != sev.ModeFirmwareHash && r.mode != sev.ModeSVSM
	case "guest-features", "snp-ovmf-hash":
		applies = r.mode == sev.ModeSNP
	case "svsm", "vars-size", "vars-file":
		applies = r.mode == sev.ModeSVSM
	default:
		applies = r.hasVCPUs()
	}
	if !applies {
		return "--mode " + r.mode
	}

	vmm := r.text("vmm-type")
	isIdentity := slices.Contains([]string{"vcpu-type", "vcpu-sig", "vcpu-family", "vcpu-model", "vcpu-stepping"}, flag)
	switch {
	case (isIdentity || flag == "legacy-fpu") && vmm != sev.QEMU, flag == "legacy-rdx" && vmm != sev.EC2:
		return "--vmm-type " + vmm
	case (flag == "vcpu-type" || flag == "vcpu-sig") && r.given("vcpu-family"):
		return "--vcpu-family"
	case flag == "vcpu-type" && r.given("vcpu-sig"):
		return "--vcpu-sig"
	}
	return ""
}

// asksFor reports whether a flag is given, and if it is a switch, on.
func (r *snpRun) asksFor(flag string) bool {
	f, _ := r.kind.flag(flag)
	return r.given(flag) && (!f.Type.IsSwitch() || r.on(flag))
}

// uses reports whether a flag is asked for and has an effect.
func (r *snpRun) uses(flag string) bool { return r.asksFor(flag) && r.overruledBy(flag) == "" }

// checkFlags accepts what sev-snp-measure accepts, but says which flags that tool ignores in silence.
func (r *snpRun) checkFlags() error {
	vmm, err := r.choice("vmm-type")
	if err != nil {
		return err
	}
	if _, err := r.choice("output-format"); err != nil {
		return err
	}
	switch svsm := r.mode == sev.ModeSVSM; {
	case !r.given("kernel") && (r.given("initrd") || r.text("append") != ""):
		return errors.New("--initrd and --append need --kernel")
	case r.given("vcpu-family") != r.given("vcpu-model"), r.given("vcpu-family") != r.given("vcpu-stepping"):
		return errors.New("--vcpu-family, --vcpu-model and --vcpu-stepping go together")
	case svsm && vmm != sev.QEMU:
		return errors.New("mode snp:svsm is known only for --vmm-type QEMU")
	case svsm && (!r.given("svsm") || r.given("vars-size") == r.given("vars-file")):
		return errors.New("mode snp:svsm needs --svsm, and either --vars-size or --vars-file")
	case r.on("dump-vmsa") && !r.hasVCPUs():
		return fmt.Errorf("mode %s has no VMSA for --dump-vmsa to write", r.mode)
	case r.on("dump-vmsa") && r.given("match"):
		return errors.New("--dump-vmsa does not go with --match; run it with the flags that --match prints")
	}
	for _, f := range r.kind.Flags {
		switch by := r.overruledBy(f.Name); {
		case !r.asksFor(f.Name) || by == "":
		case f.Type == Input || f.Name == "snp-ovmf-hash":
			// Whoever relies on the value would believe that it covers this.
			r.object("--%s is not measured with %s", f.Name, by)
		default:
			r.warn("--%s has no effect with %s", f.Name, by)
		}
	}
	return nil
}

// An snpHost is a host, and the name of its vCPU type if it was chosen by name.
type snpHost struct {
	sev.Host
	vcpuType string
}

// hosts returns a host for each vCPU type. With QEMU and no type there is none.
func (r *snpRun) hosts() ([]snpHost, error) {
	features, err := r.number("guest-features", math.MaxUint64)
	if err != nil {
		return nil, err
	}
	if r.mode == sev.ModeSNP && features&featureSNPActive == 0 {
		r.warn("--guest-features lacks bit 0, SNPActive, which every SNP guest has")
	}
	host := sev.Host{VMM: r.text("vmm-type"), Features: features, LegacyFPU: r.uses("legacy-fpu"), LegacyRDX: r.uses("legacy-rdx")}
	switch {
	case host.VMM != sev.QEMU:
		return []snpHost{{Host: host}}, nil
	case r.given("vcpu-family") || r.given("vcpu-sig"):
		host.Signature, err = r.signature()
		return []snpHost{{Host: host}}, err
	}

	var hosts []snpHost
	for _, name := range r.list("vcpu-type") {
		var ok bool
		if host.Signature, ok = sev.SignatureOf(name); !ok {
			return nil, input.Unknown("--vcpu-type", name, r.kind.Choices("vcpu-type"))
		}
		hosts = append(hosts, snpHost{host, name})
	}
	return hosts, nil
}

func (r *snpRun) signature() (uint32, error) {
	if !r.given("vcpu-family") {
		signature, err := r.number("vcpu-sig", math.MaxUint32)
		return uint32(signature), err
	}
	family, familyErr := r.number("vcpu-family", 0xf+0xff)
	model, modelErr := r.number("vcpu-model", 0xff)
	stepping, steppingErr := r.number("vcpu-stepping", 0xf)
	return sev.Signature(uint32(family), uint32(model), uint32(stepping)), errors.Join(familyErr, modelErr, steppingErr)
}

func (h snpHost) label(vcpus int) string {
	if h.vcpuType == "" {
		return strconv.Itoa(vcpus)
	}
	return h.vcpuType + "/" + strconv.Itoa(vcpus)
}

// hostParameters returns the parameters of the guest on this host, all but the vCPU count.
func (r *snpRun) hostParameters(h snpHost) map[string]string {
	p := maps.Clone(r.parameters)
	p["vmm-type"] = h.VMM
	if h.vcpuType != "" {
		p["vcpu-type"] = h.vcpuType
	} else if h.VMM == sev.QEMU {
		p["vcpu-sig"] = fmt.Sprintf("%#x", h.Signature)
	}
	if r.mode == sev.ModeSNP {
		p["guest-features"] = fmt.Sprintf("%#x", h.Features)
	}
	if h.LegacyFPU {
		p["legacy-fpu"] = "true"
	}
	if h.LegacyRDX {
		p["legacy-rdx"] = "true"
	}
	return p
}
