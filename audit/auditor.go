package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

// An Auditor says whom to trust, which logs to read, and where to remember them.
// Any number of audits, in any number of processes, may share one state file.
type Auditor struct {
	Policy *verify.Policy
	// Logs stands in for a nil Policy in [Auditor.Log] and [Auditor.Evidence],
	// which need no publishers.
	Logs []*rekor.Log
	// Locations are the URLs or folders of the logs. No other host is contacted.
	Locations []string
	// OwnLog is the folder of the caller's embedded log, if there is one. It is
	// read if there are no Locations, or for an entry that none of them holds.
	OwnLog string
	// StateFile holds the largest checkpoint seen of each log. It may be one
	// that Trustee's audit script wrote.
	StateFile string
	// ScriptStateDir, if set, is that script's folder of state files. It is only
	// read, for a log that StateFile does not know yet.
	ScriptStateDir string
	// At is the time for validity checks. Zero means now.
	At time.Time
	// MaxWitnessAge is how long ago the policy's witnesses may have cosigned a
	// log's latest checkpoint, by the clock and not by At. Zero means 48 hours.
	MaxWitnessAge time.Duration
	// CheckRevoked, if set, can refuse a release in [Auditor.Releases], as store.Store.CheckRevoked does.
	CheckRevoked func(context.Context, *verify.Verified) error
	// Trace, if set, is told of every read from a log, from any goroutine.
	Trace func(what string)
}

// A Document is the unverified content of a bundle, with a name for reports.
type Document struct {
	Name string
	Data []byte
}

var (
	checkLatest  = check{"checkpoint", "the latest checkpoint is signed"}
	checkHistory = check{"history", "the latest is consistent with the last one seen"}

	errNoLog    = errors.New("no log is named, and this home has none of its own; name the log's URL or folder with --rekor-url")
	errNoPolicy = errors.New("this audit needs a trust policy")
)

// Log checks that each log has only grown since it was last seen.
func (a *Auditor) Log(ctx context.Context) (*Report, error) {
	s, err := a.beginWithEveryLog(ctx, "log")
	if err != nil {
		return nil, err
	}
	defer s.unlock()
	for _, t := range s.trees() {
		s.report.add(t.name(), "", t.steps()...)
	}
	return s.finish(ctx)
}

func (a *Auditor) newReport(audit string) *Report {
	r := &Report{Version: reportVersion, Audit: audit, Result: Pass, Time: time.Now().UTC().Truncate(time.Second)}
	if a.Policy != nil {
		r.Policy = a.Policy.Digest()
	}
	return r
}

func (a *Auditor) trustedLogs() []*rekor.Log {
	if a.Policy != nil {
		return a.Policy.Logs()
	}
	return a.Logs
}

// A signed is a checkpoint with the trusted log that signed it.
type signed struct {
	*rekor.Checkpoint
	log *rekor.Log
}

func (s signed) sameLog(other signed) bool { return pki.SameKey(s.log.Key, other.log.Key) }

func (s signed) sameTree(other signed) bool { return s.sameLog(other) && s.SameTree(other.Checkpoint) }

// openCheckpoint returns the checkpoint in text, if a trusted log signed it.
func (a *Auditor) openCheckpoint(text string) (signed, error) {
	origin := rekorapi.Origin(text)
	var refusal error
	for _, log := range a.trustedLogs() {
		c, err := log.OpenCheckpoint(text)
		if err == nil {
			return signed{c, log}, nil
		}
		if strings.HasPrefix(origin, log.Name()) {
			refusal = cmp.Or(refusal, err)
		}
	}
	return signed{}, cmp.Or(refusal, fault.Refuse("unknown-log", "no trusted log signed the checkpoint of %.120q; "+
		"it was altered, or that log is missing from the trusted root", origin))
}

// openLatest is openCheckpoint for one that is presented as a log's latest.
func (a *Auditor) openLatest(text string) (signed, error) {
	c, err := a.openCheckpoint(text)
	if err == nil && a.Policy != nil {
		err = a.Policy.CheckWitnesses(c.Checkpoint)
	}
	return c, err
}

// recall opens those remembered checkpoints that may be of the same log as one of latest.
// One that does not verify is an error: passing over it would forget the log's past.
func (a *Auditor) recall(texts []string, latest []signed) (known []signed, err error) {
	for _, text := range texts {
		c, err := a.openCheckpoint(text)
		if err == nil {
			known = append(known, c)
		} else if slices.ContainsFunc(latest, func(l signed) bool { return l.Origin == rekorapi.Origin(text) }) {
			return nil, fmt.Errorf("no trusted log signed its checkpoint of %q; restore it from a backup, "+
				"or if the log has a new key, keep the old one in the trusted root", rekorapi.Origin(text))
		}
	}
	return known, nil
}

// missingShard returns a tree among known that its log no longer lists in latest.
// Otherwise a log could shed its past by signing under another origin.
func missingShard(known, latest []signed) (gone, other signed, found bool) {
	for _, k := range known {
		i := slices.IndexFunc(latest, func(l signed) bool {
			// Tiled logs with one key and different names are separate shards, each at its own address.
			return l.sameLog(k) && (l.log.URL == k.log.URL || l.Version() == 1 && k.Version() == 1)
		})
		if i >= 0 && k.Size > 0 && !slices.ContainsFunc(latest, k.sameTree) {
			return k, latest[i], true
		}
	}
	return signed{}, signed{}, false
}

// checkOrigins refuses a latest checkpoint that bears the origin of another log's.
// Any trusted key can sign any origin of Rekor v1, and so could replace that log's past.
// A new key at the same URL is still the same log.
func checkOrigins(known []signed, latest ...signed) error {
	for _, k := range known {
		for _, l := range latest {
			if l.Origin == k.Origin && !l.sameLog(k) && l.log.URL != k.log.URL {
				return fault.Refuse("bad-checkpoint", "%s has signed a checkpoint of %s, which is a tree of %s", l.log.Name(), k.Origin, k.log.Name())
			}
		}
	}
	return nil
}
