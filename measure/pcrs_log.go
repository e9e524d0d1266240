package measure

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/format/eventlog"
	"github.com/rvctl/rvctl/internal/input"
)

// readLogOrDocument reads the operand, which may be the log in /sys that says it is empty.
func (j *job) readLogOrDocument(ctx context.Context) ([]byte, error) {
	if info, err := os.Stat(j.path()); err != nil || !info.Mode().IsRegular() || info.Size() > 0 {
		return j.readInput(ctx, "file", j.path(), input.MaxSize)
	}
	data, err := j.readUnsized(j.path())
	if err == nil {
		j.recordInput("file", sum(sha256.New, data))
	}
	return data, err
}

// isEventLog tells a log, which starts with a register's number in four bytes, from text in any encoding.
func isEventLog(data []byte) bool {
	return len(data) >= 4 && binary.LittleEndian.Uint32(data) < eventlog.NumPCRs
}

// replayPCRs adds the values that a TPM's log replays to.
func replayPCRs(j *job, data []byte, registers []int) error {
	events, err := eventlog.ParseTPM(data)
	if err != nil {
		return input.FileError(j.path(), err)
	}
	// A TDX log has the same format and no index above 4, while firmware extends all of PCRs 0 to 7.
	if _, err := eventlog.Parse(data); err == nil {
		return fmt.Errorf("%s extends no PCR above 4, so it is cut short or a TDX guest's log; for that, use the kind rtmr", j.path())
	}
	algorithm, err := logBank(j, events)
	if err != nil {
		return err
	}
	b := pcrBank(algorithm)
	values := eventlog.ReplayTPM(events, b.hash)
	if len(registers) == 0 {
		registers = slices.Sorted(maps.Keys(values))
	}
	for _, n := range registers {
		for i, e := range events {
			if int(e.Index) == n && e.Type != eventlog.NoAction {
				j.step(b.name(n), e.Sum(b.hash), "%s", logged{event{typ: e.Type, what: textOf(e.Data)}, i + 1}.describe())
			}
		}
		switch {
		case values[n] != nil:
		case n == 0 || n > 15: // these need not start as zeros
			return fmt.Errorf("%s has no event for PCR %d, so it does not tell that register's value; leave it out of --register", j.path(), n)
		default:
			values[n] = make([]byte, b.hash.Size())
			j.warn("%s has no event for PCR %d, so its value is zeros; that holds only if the running system does not extend it", j.path(), n)
		}
		j.step(b.name(n), values[n], "after all events")
		j.add(b.name(n), algorithm, values[n], map[string]string{"bank": algorithm, "register": strconv.Itoa(n)}).register = true
	}
	if slices.Contains(registers, 11) && !bytes.Equal(values[11], make([]byte, b.hash.Size())) {
		j.warn("the firmware's log lacks systemd's boot phases, so this PCR 11 is that of --phase : in the kind pcr11")
	}
	return nil
}

// logBank returns the bank that --bank names, or the log's only one. Every event must have a digest for it.
func logBank(j *job, events []eventlog.Event) (string, error) {
	extending := slices.DeleteFunc(slices.Clone(events), func(e eventlog.Event) bool { return e.Type == eventlog.NoAction })
	if len(extending) == 0 {
		return "", fmt.Errorf("%s has no event that extends a register", j.path())
	}
	whole := slices.DeleteFunc(slices.Sorted(maps.Keys(pcrHashes)), func(name string) bool {
		return slices.ContainsFunc(extending, func(e eventlog.Event) bool { return e.Sum(pcrHashes[name]) == nil })
	})
	switch bank := algorithmName(j.text("bank")); {
	case slices.Contains(whole, bank):
		return bank, nil
	case len(whole) == 0:
		return "", fmt.Errorf("%s has no bank of SHA-1 or SHA-2 in which every event has a digest, so it cannot be replayed", j.path())
	case len(whole) == 1 && !j.given("bank"):
		return whole[0], nil
	default:
		return "", fmt.Errorf("%s has no whole %s bank; set --bank to one of: %s", j.path(), bank, strings.Join(whole, ", "))
	}
}
