package audit

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
)

const reportVersion = 1

// A Status is the outcome of a step, or of a whole audit.
type Status string

// The outcomes. A report or a subject is Incomplete if nothing failed, but a
// step that was needed could not run. A subject is Skipped if the audit left it out,
// and a report if it read no log.
const (
	Pass       Status = "PASS"
	Fail       Status = "FAIL"
	Skipped    Status = "SKIPPED"
	Incomplete Status = "INCOMPLETE"
)

// A Report is the result of one audit.
type Report struct {
	Version int `json:"version"`
	// Audit is "release", "log", "store", "signer", "pack" or "evidence".
	Audit  string    `json:"audit"`
	Result Status    `json:"result"`
	Time   time.Time `json:"time"`
	// Policy is the digest of the trust policy, if there was one.
	Policy   string    `json:"policy,omitzero"`
	Subjects []Subject `json:"subjects"`
	Trees    []Tree    `json:"trees"`
	// Unchecked names what the audit cannot show. No log tells whether a release has
	// a "revocation", and a search from a start index leaves out "earlier-entries".
	Unchecked []string `json:"unchecked,omitzero"`
	// Uses are the entries that an audit of a signer found.
	Uses []Use `json:"uses,omitzero"`
	// Evidence lists the files that show a fork or a rollback.
	Evidence []string `json:"evidence,omitzero"`

	// watched are the keys and identities that an audit of a signer looked for.
	watched []string
}

// A Subject is one release or one log, with the steps that were taken on it.
type Subject struct {
	Name string `json:"name"`
	// Digest is that of a release's payload.
	Digest string `json:"digest,omitzero"`
	Result Status `json:"result"`
	Steps  []Step `json:"steps"`

	contents *audited
}

// A Step is one check.
type Step struct {
	// Step is a stable word for programs, and Claim says what it checks.
	Step   string `json:"step"`
	Claim  string `json:"claim"`
	Status Status `json:"status"`
	// Reason is the refusal's stable word, for a step that failed.
	Reason string `json:"reason,omitzero"`
	Detail string `json:"detail"`

	err error
}

// A Tree is a log, or one shard of it, as the audit found it.
type Tree struct {
	Origin   string `json:"origin"`
	Location string `json:"location"`
	Size     uint64 `json:"size"`
	Root     []byte `json:"root"`
	// LastSize is the size that the state held before, or nil at first sight.
	LastSize *uint64 `json:"lastSize"`
	// Stale is set if the checkpoint is older than one whose tree the log serves.
	Stale bool `json:"stale"`
	// Checkpoint is the signed text.
	Checkpoint string `json:"checkpoint"`
	// Witnessed is when the policy's witnesses cosigned the checkpoint, if that time was checked.
	Witnessed time.Time `json:"witnessed,omitzero"`
	// From is set if an audit of a signer left out this tree's entries before that index.
	// It counts across the shards of Rekor v1.
	From uint64 `json:"from,omitzero"`
}

// Err returns nil if the audit passed. Otherwise it returns the error of a step:
// a refusal if there is one, since a lie outweighs a failure to connect.
func (r *Report) Err() error {
	var steps []Step
	for _, subject := range r.Subjects {
		steps = append(steps, subject.Steps...)
	}
	return worst(steps)
}

// worst puts a fork or a rollback before other refusals, which it may have caused.
func worst(steps []Step) error {
	var lie, refusal, other error
	for _, step := range steps {
		switch step.Reason {
		case kindFork, kindRollback:
			lie = cmp.Or(lie, step.err)
		case "":
			other = cmp.Or(other, step.err)
		default:
			refusal = cmp.Or(refusal, step.err)
		}
	}
	return cmp.Or(lie, refusal, other)
}

func result(err error) Status {
	switch {
	case err == nil:
		return Pass
	case fault.Reason(err) != "":
		return Fail
	}
	return Incomplete
}

func (r *Report) add(name, digest string, steps ...Step) {
	subject := Subject{Name: name, Digest: digest, Result: result(worst(steps)), Steps: steps}
	if r.Subjects = append(r.Subjects, subject); r.Result != Fail && subject.Result != Pass {
		r.Result = subject.Result
	}
}

// extend adds steps to the subject with a name, which it makes if there is none.
func (r *Report) extend(name string, steps ...Step) {
	i := slices.IndexFunc(r.Subjects, func(s Subject) bool { return s.Name == name })
	switch {
	case len(steps) == 0:
	case i < 0 && !slices.ContainsFunc(steps, func(s Step) bool { return s.Status == Pass || s.err != nil }):
		r.leaveOut(name, steps[0])
	case i < 0:
		r.add(name, "", steps...)
	default:
		subject := &r.Subjects[i]
		subject.Steps = append(subject.Steps, steps...)
		subject.Result = result(worst(subject.Steps))
		r.Result = result(r.Err())
	}
}

// leaveOut adds a subject that was not checked, and has no part in the result.
func (r *Report) leaveOut(name string, why Step) {
	r.Subjects = append(r.Subjects, Subject{Name: name, Result: Skipped, Steps: []Step{why}})
}

// A check is a kind of step.
type check struct{ id, claim string }

func (c check) pass(format string, args ...any) Step {
	return Step{Step: c.id, Claim: c.claim, Status: Pass, Detail: fmt.Sprintf(format, args...)}
}

func (c check) skip(format string, args ...any) Step {
	return Step{Step: c.id, Claim: c.claim, Status: Skipped, Detail: fmt.Sprintf(format, args...)}
}

// stop returns a step that failed if err is a refusal, and one that could not run if not.
func (c check) stop(err error) Step {
	step := c.skip("could not check: %v", err)
	if step.err, step.Reason = err, fault.Reason(err); step.Reason != "" {
		step.Status, step.Detail = Fail, err.Error()
	}
	return step
}

// outcome passes with the given detail, unless there is an error.
func (c check) outcome(err error, format string, args ...any) Step {
	if err != nil {
		return c.stop(err)
	}
	return c.pass(format, args...)
}

// merge makes one step of the same check on several log entries.
func (c check) merge(steps []Step) Step {
	if err := worst(steps); err != nil {
		return c.stop(err)
	}
	merged := c.skip("")
	var details []string
	for _, step := range steps {
		if step.Status == Pass {
			merged.Status = Pass
		}
		if !slices.Contains(details, step.Detail) {
			details = append(details, step.Detail)
		}
	}
	merged.Detail = strings.Join(details, "; ")
	return merged
}
