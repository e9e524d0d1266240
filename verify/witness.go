package verify

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	cosignature "github.com/transparency-dev/formats/note"
	"golang.org/x/mod/sumdb/note"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/rekor"
)

// witnesses are a [WitnessRule], ready for use. The zero value asks for nothing.
type witnesses struct {
	keys      []note.Verifier
	threshold int
}

// newWitnesses also fills in rule's threshold.
func newWitnesses(rule *WitnessRule) (w witnesses, err error) {
	if len(rule.Keys) == 0 && rule.Threshold == nil {
		return w, nil
	}
	seen := map[string]bool{}
	for _, key := range rule.Keys {
		verifier, err := cosignature.NewVerifierForCosignatureV1(key)
		if err != nil {
			return w, fmt.Errorf("%.80q is not a witness's verifier key, NAME+HASH+BASE64: %w", key, err)
		}
		// One key under two names, or with either of its type bytes, is one witness.
		material, _ := base64.StdEncoding.DecodeString(strings.SplitN(key, "+", 3)[2])
		if seen[string(material[1:])] {
			return w, fmt.Errorf("the key of %q is listed twice", verifier.Name())
		}
		seen[string(material[1:])] = true
		w.keys = append(w.keys, verifier)
	}
	if rule.Threshold, err = threshold(rule.Threshold, len(rule.Keys), len(rule.Keys), "keys"); err == nil {
		w.threshold = *rule.Threshold
	}
	return w, err
}

func (p *Publisher) setWitnesses(rule *PublisherRule) (err error) {
	if rule.Witnesses == nil {
		return nil
	}
	if rule.Witnesses.Keys == nil {
		return errors.New("has no keys; list them, write `keys: []` to ask for none, or remove the line to use the policy's")
	}
	rule.Witnesses = rule.Witnesses.clone()
	p.witnesses, err = newWitnesses(rule.Witnesses)
	return err
}

func (r *WitnessRule) clone() *WitnessRule {
	if r == nil {
		return nil
	}
	copied := &WitnessRule{Keys: slices.Clone(r.Keys)}
	if r.Threshold != nil {
		copied.Threshold = new(*r.Threshold)
	}
	return copied
}

// check returns the latest time at which enough witnesses vouch for c, or zero if none need to.
func (w witnesses) check(c *rekor.Checkpoint) (time.Time, error) {
	var times []time.Time
	for _, witness := range w.keys { // one at a time, so that a bad cosignature spoils only itself
		if opened, err := note.Open([]byte(c.Text), note.VerifierList(witness)); err == nil {
			at, _ := cosignature.CoSigV1Timestamp(opened.Sigs[0]) // one that verifies has a time
			times = append(times, at.UTC())
		}
	}
	switch {
	case len(times) < w.threshold:
		return time.Time{}, fault.Refuse("witnesses", "the checkpoint of %s has cosignatures from %d of the policy's witnesses, and needs %d",
			c.Origin, len(times), w.threshold)
	case w.threshold == 0:
		return time.Time{}, nil
	}
	slices.SortFunc(times, time.Time.Compare)
	return times[len(times)-w.threshold], nil
}

// CheckWitnesses refuses a checkpoint that fewer witnesses have cosigned than the policy asks of this publisher.
func (p *Publisher) CheckWitnesses(c *rekor.Checkpoint) error {
	_, err := p.witnesses.check(c)
	return err
}

func (v Voucher) witnessed() bool { return v.Publisher.witnesses.threshold > 0 }

// CheckWitnesses refuses a checkpoint whose cosignatures would do for none of the publishers who may use its log.
func (p *Policy) CheckWitnesses(c *rekor.Checkpoint) (refusal error) {
	for _, w := range p.witnessesOf(c) {
		_, err := w.check(c)
		if err == nil {
			return nil
		}
		refusal = cmp.Or(refusal, err)
	}
	return refusal
}

// WitnessedAt returns when enough witnesses saw c as their log's latest checkpoint.
// If the publishers who may use that log have different witnesses, it is the earliest
// such time. It is zero if the witnesses of none of them have cosigned.
func (p *Policy) WitnessedAt(c *rekor.Checkpoint) (earliest time.Time) {
	for _, w := range p.witnessesOf(c) {
		if at, _ := w.check(c); !at.IsZero() && (earliest.IsZero() || at.Before(earliest)) {
			earliest = at
		}
	}
	return earliest
}

// witnessesOf returns those of each publisher who trusts c's log, or else the policy's.
func (p *Policy) witnessesOf(c *rekor.Checkpoint) (all []witnesses) {
	signed := func(log *rekor.Log) bool {
		_, err := log.OpenCheckpoint(c.Text)
		return err == nil
	}
	for _, publisher := range p.publishers {
		if slices.ContainsFunc(publisher.logs, signed) {
			all = append(all, publisher.witnesses)
		}
	}
	if len(all) == 0 {
		return []witnesses{p.witnesses}
	}
	return all
}
