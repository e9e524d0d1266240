package verify

import (
	"encoding/base64"
	"fmt"
	"strings"

	cosignature "github.com/transparency-dev/formats/note"
	"golang.org/x/mod/sumdb/note"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/rekor"
)

func (p *Policy) setWitnesses(rule *WitnessRule) error {
	if len(rule.Keys) == 0 && rule.Threshold == nil {
		return nil
	}
	seen := map[string]bool{}
	for _, key := range rule.Keys {
		verifier, err := cosignature.NewVerifierForCosignatureV1(key)
		if err != nil {
			return fmt.Errorf("%.80q is not a witness's verifier key, NAME+HASH+BASE64: %w", key, err)
		}
		// One key under two names, or with either of its type bytes, is one witness.
		material, _ := base64.StdEncoding.DecodeString(strings.SplitN(key, "+", 3)[2])
		if seen[string(material[1:])] {
			return fmt.Errorf("the key of %q is listed twice", verifier.Name())
		}
		seen[string(material[1:])] = true
		p.witnesses = append(p.witnesses, verifier)
	}
	var err error
	if rule.Threshold, err = threshold(rule.Threshold, len(rule.Keys), len(rule.Keys), "keys"); err == nil {
		p.witnessThreshold = *rule.Threshold
	}
	return err
}

// CheckWitnesses refuses a checkpoint that fewer witnesses have cosigned than the policy asks for.
func (p *Policy) CheckWitnesses(c *rekor.Checkpoint) error {
	count := 0
	for _, witness := range p.witnesses { // one at a time, so that a bad cosignature spoils only itself
		if _, err := note.Open([]byte(c.Text), note.VerifierList(witness)); err == nil {
			count++
		}
	}
	if count < p.witnessThreshold {
		return fault.Refuse("witnesses", "the checkpoint of %s has cosignatures from %d of the policy's witnesses, and needs %d",
			c.Origin, count, p.witnessThreshold)
	}
	return nil
}
