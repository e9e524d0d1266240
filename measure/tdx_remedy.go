package measure

import (
	"context"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
)

// withRemedy adds to the refusal of --compare the flags with which the whole log would agree, if there are any.
func (r *tdxRun) withRemedy(ctx context.Context, launches []tdxLaunch, refusal error) error {
	if fault.Reason(refusal) == "" {
		return refusal
	}
	var fewest []string
	for _, launch := range launches {
		for _, other := range r.neighbours(launch) {
			changes := launch.changesTo(other)
			if len(changes) == 0 || fewest != nil && len(changes) >= len(fewest) {
				continue
			}
			// A launch that QEMU would refuse is no remedy.
			if b, err := r.boot(ctx, other); err == nil && b.agrees(r.log) {
				fewest = changes
			}
		}
	}
	if fewest == nil {
		return refusal
	}
	return fault.Refuse(fault.Reason(refusal), "%v. The whole log agrees with %s", refusal, strings.Join(fewest, " "))
}

// neighbours returns the launch on every other host, and with the usual sizes of memory.
func (r *tdxRun) neighbours(l tdxLaunch) (all []tdxLaunch) {
	options, sizes := []string{""}, []int64{0}
	if r.initrdSize > 0 {
		// Every size from 2816 MiB up gives the same header as 2 GiB.
		options, sizes = []string{"after", "before"}, []int64{l.memory, 2 << 30}
		for size := int64(256 << 20); size < 2816<<20; size += 256 << 20 {
			sizes = append(sizes, size)
		}
	}
	for _, l.initrdOption = range options {
		for _, l.separator = range []string{"rtmr0", "rtmr1"} {
			l.header, l.memory = "unpatched", 0
			all = append(all, l)
			l.header = "patched"
			for _, l.memory = range sizes {
				all = append(all, l)
			}
		}
	}
	return all
}

// changesTo returns the flags that turn one launch into another.
func (l tdxLaunch) changesTo(other tdxLaunch) (flags []string) {
	have := l.parameters()
	for name, value := range other.parameters() {
		if have[name] != value {
			flags = append(flags, "--"+name+" "+value)
		}
	}
	slices.Sort(flags)
	return flags
}

func (boot boot) agrees(log []logged) bool {
	return !slices.ContainsFunc(boot.registers, func(register int) bool {
		_, departure := boot.follow(register, log)
		return departure != nil
	})
}
