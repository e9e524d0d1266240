package measure

import (
	"crypto"
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/internal/format/eventlog"
)

// An event is one extension of a register that a kind predicts.
type event struct {
	register int // a PCR, or an RTMR from 0 to 3
	typ      eventlog.Type
	what     string // "the kernel"
	digest   []byte
	// flag names what would account for another digest here, or for none:
	// "--append or --initrd-option". It follows the word "check".
	flag string
}

// A boot is the predicted events of one way to start a guest. A kind gives one
// for each alternative, such as each memory size.
type boot struct {
	label string // tells it from the other boots; may be empty if there are none
	// registers are those that are predicted, even without an event. Events of others are passed over.
	registers []int
	events    []event // in the order in which each register gets them
	// surplus names, by register, what would account for an event that is only in the log.
	surplus map[int]string
}

// A bank is a set of registers: the PCRs of one hash, or the RTMRs.
type bank struct {
	hash crypto.Hash
	tdx  bool
}

var rtmrBank = bank{hash: crypto.SHA384, tdx: true}

var pcrHashes = map[string]crypto.Hash{"sha1": crypto.SHA1, "sha256": crypto.SHA256, "sha384": crypto.SHA384, "sha512": crypto.SHA512}

// pcrBank returns the TPM's bank for a name that [job.algorithm] returned.
func pcrBank(algorithm string) bank { return bank{hash: pcrHashes[algorithm]} }

// name is how Trustee spells a register's claim.
func (b bank) name(register int) string {
	if b.tdx {
		return rtmrName(register)
	}
	return fmt.Sprintf("pcr%02d", register)
}

// replay returns what a register holds after the events, starting from zeros.
func (b bank) replay(events []event, register int) []byte {
	value := make([]byte, b.hash.Size())
	for _, e := range events {
		if e.register == register {
			value = extend(b.hash.New, value, e.digest)
		}
	}
	return value
}

// compareFlag is for the flags of each kind that calls [job.predicted].
func compareFlag() Flag {
	return Flag{Name: "compare", Type: ActionText, Usage: "a guest's event log; show the first event in which it departs from the prediction"}
}

// predicted does what --explain and --compare ask for. A log must agree with one
// of the boots in all of that boot's registers. Adding values is left to the kind.
func (j *job) predicted(b bank, boots ...boot) error {
	for _, boot := range boots {
		if j.req.Explain {
			j.explainBoot(b, boot, len(boots) > 1)
		}
	}
	if !j.given("compare") {
		return nil
	}
	log, err := j.readLog(b)
	if err != nil {
		return err
	}
	j.log = log
	return j.compare(b, log, boots)
}

func (j *job) explainBoot(b bank, boot boot, several bool) {
	if several {
		j.step("boot", nil, "%s", boot.label)
	}
	for _, n := range slices.Sorted(slices.Values(boot.registers)) {
		for _, e := range boot.events {
			if e.register == n {
				j.step(b.name(n), e.digest, "%s, %s", e.typ, e.what)
			}
		}
		j.step(b.name(n), b.replay(boot.events, n), "after all events")
	}
}
