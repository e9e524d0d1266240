package tdx

import (
	"bytes"
	"crypto"
	"crypto/sha512"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/uefi"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/eventlog"
	"github.com/rvctl/rvctl/internal/trustee"
)

// maxAgentEvents bounds the lines of an attestation agent's text log.
const maxAgentEvents = 100_000

// agentRTMR is the register that the attestation agent extends.
const agentRTMR = 3

// checkLogs replays the logs that came with the quote and adds their claims.
func checkLogs(doc *evidenceJSON, q *Quote, result *evidence.Result, version trustee.Version) (err error) {
	hasFirmwareLog, hasAgentLog := len(doc.EventLog) > 0, doc.AgentLog != ""
	log := &eventlog.Log{}
	if hasFirmwareLog {
		if log, err = eventlog.Parse(doc.EventLog); err != nil {
			return fmt.Errorf("TDX evidence: cc_eventlog: %w", err)
		}
		result.Passed("event-log")
	}
	if hasAgentLog {
		if result.Claims["aael"], err = replayAgentLog(doc.AgentLog, &log.RTMR[agentRTMR]); err != nil {
			return fmt.Errorf("TDX evidence: aa_eventlog: %w", err)
		}
		result.Passed("agent-log")
	}
	for n, replayed := range log.RTMR {
		logged := hasFirmwareLog || hasAgentLog && n == agentRTMR
		if quoted := q.body[fmt.Sprint("rtmr_", n)]; logged && !bytes.Equal(quoted, replayed[:]) {
			return fault.Refuse(evidence.EventLogMismatch, "the event log replays to %x for RTMR %d, but the quote has %x", replayed, n, quoted)
		}
	}
	// Anyone can insert an event that extends no register, so a policy must not see one.
	events := slices.DeleteFunc(log.Events, func(event eventlog.Event) bool {
		_, extends := event.RTMR()
		return !extends
	})
	if err := uefi.CheckAgentEvents(events, crypto.SHA384); err != nil {
		return err
	}
	addBootDigests(events, result.Digests)
	if version.TDXSummarisesLog() {
		result.Claims["ccel"] = uefi.Summary(events)
	} else if hasFirmwareLog {
		result.Claims["uefi_event_logs"] = uefi.Claims(events, crypto.SHA384)
	}
	return nil
}

// addBootDigests takes the kernel and its command line from a log that replays to the quote.
// It goes by position alone: a guest can label any event as its kernel, and can
// extend any digest once it runs, but cannot put one before the first.
func addBootDigests(events []eventlog.Event, digests map[string][]byte) {
	for _, event := range events {
		n, _ := event.RTMR()
		if name := map[int]string{1: "tdvfkernel", 2: "tdvfkernelparams"}[n]; name != "" && digests[name] == nil {
			digests[name] = event.Digest[:]
		}
	}
}

// replayAgentLog extends rtmr with each line of an older attestation agent's
// text log, and returns the claim aael:
//
//	INIT sha384/000000…
//	github.com/confidential-containers PullImage docker.io/library/alpine
//
// The first line states what the register held before. Starting from that word
// would let a guest hide its earlier events, so it is only hashed.
func replayAgentLog(text string, rtmr *eventlog.Digest) (map[string]any, error) {
	lines := strings.SplitN(strings.TrimRight(text, "\n"), "\n", maxAgentEvents+1)
	if len(lines) > maxAgentEvents {
		return nil, fmt.Errorf("more than the limit of %d lines", maxAgentEvents)
	}
	if !strings.HasPrefix(lines[0], "INIT sha384/") {
		return nil, errors.New(`the first line does not start with "INIT sha384/"`)
	}
	for _, line := range lines {
		digest := sha512.Sum384([]byte(line))
		*rtmr = sha512.Sum384(slices.Concat(rtmr[:], digest[:]))
	}
	claims := map[string]any{}
	for i, line := range lines[1:] {
		words := strings.SplitN(line, " ", 3)
		if len(words) != 3 {
			return nil, fmt.Errorf("line %d is not a domain, an operation and content", i+2)
		}
		key := words[0] + "/" + words[1]
		earlier, _ := claims[key].([]any)
		claims[key] = append(earlier, words[2])
	}
	return claims, nil
}
