package tpm

import (
	"bytes"
	"crypto"
	"fmt"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/uefi"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/eventlog"
)

// replayLogs holds the firmware's log, and the attestation agent's after it, to
// the quoted PCRs. It returns Anolis's claims for them.
func replayLogs(doc *evidenceJSON, quotes map[string]*Quote, result *evidence.Result) (map[string]any, error) {
	boot, err := parseLog("eventlog", doc.EventLog, quotes)
	if err != nil {
		return nil, err
	}
	agent, err := parseLog("aa_eventlog", doc.AgentLog, quotes)
	if err != nil {
		return nil, err
	}
	claims := map[string]any{}
	for _, name := range slices.Sorted(maps.Keys(quotes)) {
		quote := quotes[name]
		if err := quote.checkReplay(slices.Concat(boot, agent)); err != nil {
			return nil, err
		}
		maps.Copy(claims, uefi.Measurements(extending(boot, quote.bank.hash), quote.bank.hash))
	}
	if len(doc.EventLog) > 0 {
		result.Passed("event-log")
	}
	if len(doc.AgentLog) > 0 {
		events := extending(agent, crypto.SHA256)
		if err := uefi.CheckAgentEvents(events, crypto.SHA256); err != nil {
			return nil, err
		}
		claims["uefi_event_logs"] = uefi.Claims(events, crypto.SHA256)
		result.Passed("agent-log")
	}
	return claims, nil
}

// parseLog refuses a log with an event that no quote could vouch for.
func parseLog(member string, data []byte, quotes map[string]*Quote) ([]eventlog.Event, error) {
	if len(data) == 0 {
		return nil, nil
	}
	events, err := eventlog.ParseTPM(data)
	if err != nil {
		return nil, fmt.Errorf("TPM evidence: %s: %w", member, err)
	}
	quoted := slices.Collect(maps.Values(quotes))
	for i, event := range events {
		if event.Type != eventlog.NoAction && !slices.ContainsFunc(quoted, func(q *Quote) bool { return event.Sum(q.bank.hash) != nil }) {
			return nil, fault.Refuse(evidence.EventLogMismatch, "event %d of %s has no digest for a bank that the TPM quoted", i+1, member)
		}
	}
	return events, nil
}

func (q *Quote) checkReplay(events []eventlog.Event) error {
	replayed := eventlog.ReplayTPM(events, q.bank.hash)
	for _, n := range slices.Sorted(maps.Keys(replayed)) {
		switch quoted, ok := q.pcrs[n]; {
		case !ok:
			return fault.Refuse(evidence.EventLogMismatch, "the event log extends PCR %d, which the quote of the %s bank leaves out", n, q.bank.name)
		case !bytes.Equal(quoted, replayed[n]):
			return fault.Refuse(evidence.EventLogMismatch, "the event log replays to %x for PCR %d of the %s bank, but the quote has %x", replayed[n], n, q.bank.name, quoted)
		}
	}
	return nil
}

// extending leaves out the events that the bank does not cover, since anyone can insert those.
func extending(events []eventlog.Event, bank crypto.Hash) []eventlog.Event {
	return slices.DeleteFunc(slices.Clone(events), func(event eventlog.Event) bool {
		return event.Type == eventlog.NoAction || event.Sum(bank) == nil
	})
}
