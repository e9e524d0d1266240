package audit

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

const (
	// cacheGrace is how long a URL may serve a checkpoint that is known to be old.
	cacheGrace = time.Hour
	// defaultWitnessAge lets a log that is cosigned once a day miss a day.
	defaultWitnessAge = 48 * time.Hour
)

var checkCurrent = check{"current", "the log shows its newest entries"}

// A lag says since when a log has served checkpoints below a size that it had signed.
type lag struct {
	Size  uint64    `json:"size"`
	Since time.Time `json:"since"`
}

func (t *tree) stale() bool { return t.head.Size > t.latest.Size }

// concerns notes whose witnesses must have cosigned t's latest checkpoint.
func (t *tree) concerns(publishers ...*verify.Publisher) {
	for _, p := range publishers {
		if !slices.Contains(t.publishers, p) && slices.ContainsFunc(p.Logs(), func(log *rekor.Log) bool { return signs(log, t.latest.Text) }) {
			t.publishers = append(t.publishers, p)
		}
	}
}

// checkIsCurrent runs last, when every checkpoint has been admitted. It has
// nothing to say of a log that is not behind and has no witnesses.
func (s *session) checkIsCurrent(t *tree) (steps []Step) {
	if t.history.err != nil {
		return nil
	}
	if t.stale() {
		steps = append(steps, s.checkLag(t))
	}
	// A log whose key was retired has stopped on purpose.
	isCurrent := func(log *rekor.Log) bool { return log.ValidAt(s.report.Time) && signs(log, t.latest.Text) }
	if s.Policy == nil || !isCurrent(t.latest.log) && !slices.ContainsFunc(s.Policy.Logs(), isCurrent) {
		return steps
	}
	// Otherwise a log could drop its cosignatures, and pass under the rules of a publisher who asks for none.
	for _, publisher := range t.publishers {
		if err := publisher.CheckWitnesses(t.latest.Checkpoint); err != nil {
			return append(steps, checkCurrent.stop(fault.Unfinished(fmt.Errorf("for %s, %s, so the log may be hiding newer entries; "+
				"have its operator collect them, or take the log out of that publisher's trustedRoots", publisher, err.Error()))))
		}
	}
	if t.witnessed = s.Policy.WitnessedAt(t.latest.Checkpoint); !t.witnessed.IsZero() {
		steps = append(steps, s.checkWitnessAge(t))
	}
	return steps
}

func (s *session) checkLag(t *tree) Step {
	// The clock starts again once the log has reached the size that it owed, or a busy log behind a cache would never pass.
	t.lag = lag{t.head.Size, s.report.Time}
	if i := s.state.index(t.seen); i >= 0 {
		if earlier := s.state.records[i].Lag; t.latest.Size < earlier.Size && earlier.Since.Before(t.lag.Since) {
			t.lag = earlier
		}
	}
	const remedy = "if the log was restored from a backup, have its operator put the newest checkpoint back before it takes another entry"
	behind := fmt.Sprintf("%s has a checkpoint of size %d, but the log has signed size %d", t.source.location, t.latest.Size, t.head.Size)
	deadline := t.lag.Since.Add(cacheGrace)
	switch {
	case !strings.Contains(strings.TrimPrefix(t.source.location, "file://"), "://"):
		return checkCurrent.stop(fault.Unfinished(fmt.Errorf("%s, and a folder has no cache; if it is a copy, update it; %s", behind, remedy)))
	case s.report.Time.After(deadline):
		return checkCurrent.stop(fault.Unfinished(fmt.Errorf("%s; it has been behind since %s, longer than the %s allowed for a cache; %s",
			behind, printable.Time(t.lag.Since), hours(cacheGrace), remedy)))
	}
	return checkCurrent.skip("%s; that is taken for a cache until %s", behind, printable.Time(deadline))
}

func (s *session) checkWitnessAge(t *tree) Step {
	limit := cmp.Or(s.MaxWitnessAge, defaultWitnessAge)
	if s.report.Time.Sub(t.witnessed) > limit {
		return checkCurrent.stop(fault.Unfinished(fmt.Errorf("the witnesses cosigned the checkpoint at %s on %s, more than %s ago, so the log may be hiding newer entries; "+
			"have its operator publish a new checkpoint, or raise --max-witness-age for a log that is often idle",
			t.source.location, printable.Time(t.witnessed), hours(limit))))
	}
	return check{checkCurrent.id, "the witnesses saw this checkpoint lately"}.pass("on %s, within %s", printable.Time(t.witnessed), hours(limit))
}

func hours(d time.Duration) string {
	if d%time.Hour != 0 {
		return d.String()
	}
	return printable.Count(int64(d/time.Hour), "hour")
}
