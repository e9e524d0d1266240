package measure

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/measure/internal/sev"
)

const (
	// searchedVCPUs is how far --match counts, unless --vcpus goes further.
	searchedVCPUs = 1024

	featureSNPActive = 1
)

// optionalFeatureBits are the guest features beside SNPActive, with DebugSwap, the likeliest, first.
var optionalFeatureBits = []int{5, 1, 2, 3, 4, 6, 7, 8, 9, 10, 12, 14, 15}

// processorSignatures are what a guest gets with -cpu host, where no model of QEMU's has the same.
var processorSignatures = []uint32{
	sev.Signature(25, 17, 1),  // Genoa
	sev.Signature(26, 2, 1),   // Turin
	sev.Signature(25, 160, 2), // Bergamo and Siena
	sev.Signature(25, 1, 2),   // Milan-X
	sev.Signature(25, 17, 2),  // Genoa-X
	sev.Signature(26, 17, 0),  // Turin with Zen 5c cores
}

// match searches for the host that gives a digest. The flags that describe a
// host add to the search and never narrow it, since they are what is in doubt.
func (r *snpRun) match(ctx context.Context) error {
	want, err := r.matchTarget()
	if err != nil {
		return err
	}
	counts, err := r.numbers("vcpus", 1, maxVCPUs)
	if err != nil {
		return err
	}
	hosts, err := r.candidates()
	if err != nil {
		return err
	}
	if err := r.load(ctx); err != nil {
		return err
	}
	most := slices.Max(append(counts, searchedVCPUs))
	if r.launch.CheckVCPUs(most) != nil {
		most = 1
	}

	loaded := len(r.result.Steps)
	for _, h := range hosts {
		if err := ctx.Err(); err != nil {
			return err
		}
		digests, err := r.launch.Digests(h.Host, most)
		if err != nil {
			return err
		}
		for count, digest := range digests {
			if bytes.Equal(digest, want) {
				r.result.Steps = r.result.Steps[:loaded] // the rest are of hosts that did not match
				r.emitMatch(h, count, digest)
				return nil
			}
		}
	}
	return fault.Refuse("no-match", "none of %d host settings with 1 to %d vCPUs gives that digest; "+
		"check the mode, the firmware, and whether the kernel, initrd and command line are measured and the same; "+
		"for a guest started with -cpu host, add its --vcpu-family, --vcpu-model and --vcpu-stepping", len(hosts), most)
}

func (r *snpRun) matchTarget() ([]byte, error) {
	if !r.hasVCPUs() {
		return nil, fmt.Errorf("mode %s has nothing for --match to search; leave it out and compare the one digest", r.mode)
	}
	size := sha512.Size384
	if r.mode == sev.ModeES {
		size = sha256.Size
	}
	// Hex goes first, lest 64 hex digits be taken for 48 bytes in base64.
	text := strings.Join(strings.Fields(r.text("match")), "")
	digest, err := input.Hex(text)
	if err != nil {
		digest, err = base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/", "=", "").Replace(text))
	}
	if err != nil || len(digest) != size {
		return nil, fmt.Errorf("--match takes a digest in hex or base64, of %d bytes in mode %s", size, r.mode)
	}
	return digest, nil
}

// candidates lists the hosts to try, the likeliest first.
func (r *snpRun) candidates() ([]snpHost, error) {
	bases, err := r.hosts()
	if err != nil {
		return nil, err
	}
	for _, m := range sev.Models {
		bases = append(bases, snpHost{sev.Host{VMM: sev.QEMU, Signature: m.Signature}, m.Names[0]})
	}
	for _, signature := range processorSignatures {
		bases = append(bases, snpHost{Host: sev.Host{VMM: sev.QEMU, Signature: signature}})
	}
	if r.mode != sev.ModeSVSM {
		bases = append(bases, snpHost{Host: sev.Host{VMM: sev.EC2}}, snpHost{Host: sev.Host{VMM: sev.GCE}})
	}

	features := []uint64{featureSNPActive}
	if r.mode == sev.ModeSNP {
		given, err := r.number("guest-features", math.MaxUint64)
		if err != nil {
			return nil, err
		}
		features = append(features, given)
		for i, a := range optionalFeatureBits {
			for _, b := range optionalFeatureBits[i:] {
				features = append(features, featureSNPActive|1<<a|1<<b)
			}
		}
	}

	var hosts []snpHost
	seen := map[sev.Host]bool{}
	for _, f := range features {
		for _, h := range bases {
			for _, legacy := range []bool{false, true} {
				h.Features, h.LegacyFPU, h.LegacyRDX = f, legacy && h.VMM == sev.QEMU, legacy && h.VMM == sev.EC2
				if !seen[h.Host] {
					seen[h.Host] = true
					hosts = append(hosts, h)
				}
			}
		}
	}
	return hosts, nil
}

// emitMatch adds the value, to be printed as the flags that were searched for.
func (r *snpRun) emitMatch(h snpHost, count int, digest []byte) {
	parameters := r.hostParameters(h)
	parameters["vcpus"] = strconv.Itoa(count)
	var words []string
	for _, f := range r.kind.Flags {
		value, set := parameters[f.Name]
		if _, ofGuest := r.parameters[f.Name]; !set || ofGuest {
			continue
		}
		if words = append(words, "--"+f.Name); f.Type != Switch {
			words = append(words, value)
		}
	}
	r.add(h.label(count), algorithmOfSize(len(digest)), digest, parameters).Display = strings.Join(words, " ")
}
