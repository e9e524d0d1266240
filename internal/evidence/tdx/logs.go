package tdx

import (
	"bytes"
	"crypto/sha512"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/rvctl/rvctl/internal/eventlog"
	"github.com/rvctl/rvctl/internal/evidence"
	"github.com/rvctl/rvctl/internal/evidence/uefi"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/trustee"
)

// maxAgentEvents bounds the lines of an attestation agent's text log.
const maxAgentEvents = 100_000

// checkLogs replays the logs that came with the quote and adds their claims.
func checkLogs(doc *evidenceJSON, q *Quote, result *evidence.Result, version trustee.Version) error {
	var events []eventlog.Event
	if len(doc.EventLog) > 0 {
		log, err := eventlog.Parse(doc.EventLog)
		if err != nil {
			return fmt.Errorf("TDX evidence: cc_eventlog: %w", err)
		}
		replayed := log.RTMR[:]
		if doc.AgentLog != "" && evidence.IsZero(log.RTMR[3][:]) {
			replayed = replayed[:3] // The agent's log accounts for the last register.
		}
		for n, value := range replayed {
			if err := q.checkRTMR(n, "the event log", value[:]); err != nil {
				return err
			}
		}
		// Anyone can insert an event that extends no register, so a policy must not see one.
		for _, event := range log.Events {
			if _, extends := event.RTMR(); extends {
				events = append(events, event)
			}
		}
		result.Passed("event-log")
	}
	if version.TDXSummarisesLog() {
		result.Claims["ccel"] = uefi.Summary(events)
	} else if len(doc.EventLog) > 0 {
		result.Claims["uefi_event_logs"] = uefi.Claims(events)
	}
	if doc.AgentLog == "" {
		return nil
	}
	claims, replayed, err := replayAgentLog(doc.AgentLog)
	if err != nil {
		return fmt.Errorf("TDX evidence: aa_eventlog: %w", err)
	}
	result.Claims["aael"] = claims
	result.Passed("agent-log")
	return q.checkRTMR(3, "the attestation agent's log", replayed)
}

func (q *Quote) checkRTMR(n int, log string, replayed []byte) error {
	if quoted := q.body[fmt.Sprint("rtmr_", n)]; !bytes.Equal(quoted, replayed) {
		return fault.Refuse(evidence.EventLogMismatch, "%s replays to %x for RTMR %d, but the quote has %x", log, replayed, n, quoted)
	}
	return nil
}

// replayAgentLog reads the text log of older attestation agents. Each line is
// hashed into RTMR 3, and the first states what the register held before:
//
//	INIT sha384/000000…
//	github.com/confidential-containers PullImage docker.io/library/alpine
func replayAgentLog(text string) (claims map[string]any, rtmr []byte, err error) {
	lines := strings.SplitN(strings.TrimRight(text, "\n"), "\n", maxAgentEvents+1)
	if len(lines) > maxAgentEvents {
		return nil, nil, fmt.Errorf("more than the limit of %d lines", maxAgentEvents)
	}
	start, ok := strings.CutPrefix(lines[0], "INIT sha384/")
	if rtmr, err = hex.DecodeString(start); !ok || err != nil || len(rtmr) != sha512.Size384 {
		return nil, nil, errors.New(`the first line is not "INIT sha384/" and 48 bytes in hex`)
	}
	claims = map[string]any{}
	for i, line := range lines {
		digest := sha512.Sum384([]byte(line))
		next := sha512.Sum384(append(rtmr, digest[:]...))
		rtmr = next[:]
		if i == 0 {
			continue
		}
		words := strings.SplitN(line, " ", 3)
		if len(words) != 3 {
			return nil, nil, fmt.Errorf("line %d is not a domain, an operation and content", i+1)
		}
		key := words[0] + "/" + words[1]
		earlier, _ := claims[key].([]any)
		claims[key] = append(earlier, words[2])
	}
	return claims, rtmr, nil
}
