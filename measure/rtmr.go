package measure

import (
	"context"
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/internal/format/eventlog"
	"github.com/rvctl/rvctl/internal/input"
)

func rtmrKind() Kind {
	return Kind{
		Name:    "rtmr",
		Summary: "The RTMRs of an Intel TDX guest, replayed from its event log",
		Operand: "EVENT_LOG",
		Example: "rvctl measure rtmr /sys/firmware/acpi/tables/data/CCEL --register 1,2",
		Flags: []Flag{
			{Name: "register", Type: List, Usage: "the RTMRs to take, such as 1,2 (default 0-3)"},
		},
		run: measureRTMR,
	}
}

func measureRTMR(ctx context.Context, j *job) error {
	registers, err := j.numbers("register", 0, 3)
	if err != nil {
		return err
	}
	if len(registers) == 0 {
		registers = []int{0, 1, 2, 3}
	}
	data, err := j.readInput(ctx, "event-log", j.path(), eventlog.MaxSize)
	if err != nil {
		return err
	}
	log, err := eventlog.Parse(data)
	if err != nil {
		return input.FileError(j.path(), err)
	}
	if log.RTMR == [4]eventlog.Digest{} {
		return fmt.Errorf("%s has no event that extends a register", j.path())
	}
	for i, event := range log.Events {
		if n, ok := event.RTMR(); ok && slices.Contains(registers, n) {
			j.step(rtmrName(n), event.Digest[:], "event %d, %s", i+1, event.Type)
		}
	}
	for _, n := range registers {
		j.step(rtmrName(n), log.RTMR[n][:], "after all events")
		j.add(rtmrName(n), "sha384", log.RTMR[n][:], map[string]string{"register": fmt.Sprint(n)}).register = true
	}
	return nil
}

// rtmrName is the name by which Trustee's policies look a register up.
func rtmrName(n int) string { return fmt.Sprintf("rtmr_%d", n) }
