package measure

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/eventlog"
	"github.com/rvctl/rvctl/internal/input"
)

// A logged event is one that a real guest's log holds.
type logged struct {
	event
	number int // in the log, from 1 after the header
}

// readLog returns the events that extend the bank, from the log that --compare names.
func (j *job) readLog(b bank) ([]logged, error) {
	path := j.inputPath("compare")
	if path == "" {
		return nil, errors.New("--compare needs the path of an event log, but is empty")
	}
	data, err := j.readUnsized(path)
	if err != nil {
		return nil, err
	}
	log, err := b.parseLog(data)
	return log, input.FileError(path, err)
}

// readUnsized reads a file that may not know its size, as a TPM's log in /sys does not.
func (j *job) readUnsized(path string) ([]byte, error) {
	if j.isStdin(path) {
		return input.ReadAll(j.req.Stdin)
	}
	return input.ReadFile(path)
}

func (b bank) parseLog(data []byte) ([]logged, error) {
	var events []eventlog.Event
	var err error
	if !b.tdx {
		events, err = eventlog.ParseTPM(data)
	} else if ccel, ccelErr := eventlog.Parse(data); ccelErr == nil {
		events = ccel.Events
	} else {
		err = ccelErr
	}
	if err != nil {
		return nil, err
	}
	var log []logged
	for i, e := range events {
		register, extends := int(e.Index), e.Type != eventlog.NoAction
		if b.tdx {
			register, extends = e.RTMR()
		}
		if !extends {
			continue
		}
		digest := e.Sum(b.hash)
		if digest == nil {
			return nil, fmt.Errorf("event %d has no %v digest; set --bank to one that the guest's TPM has", i+1, b.hash)
		}
		log = append(log, logged{event{register: register, typ: e.Type, what: textOf(e.Data), digest: digest}, i + 1})
	}
	if len(log) == 0 {
		return nil, errors.New("has no event that extends a register")
	}
	return log, nil
}

// textOf returns the runs of ASCII in an event's data, which often name a file or an action.
// Dropping zeros makes UTF-16 readable too.
func textOf(data []byte) string {
	const shortestRun, longest = 6, 200
	runs := bytes.FieldsFunc(bytes.ReplaceAll(data, []byte{0}, nil), func(r rune) bool { return r < ' ' || r > '~' })
	text := bytes.Join(slices.DeleteFunc(runs, func(run []byte) bool { return len(run) < shortestRun }), []byte(" "))
	return string(text[:min(len(text), longest)])
}

// A departure is where a log leaves a prediction.
type departure struct {
	number int // of the event in the log
	text   string
}

// compare refuses a log that agrees with none of the boots, and tells of the nearest.
func (j *job) compare(b bank, log []logged, boots []boot) error {
	path := j.inputPath("compare")
	var nearest string
	most := -1
	for _, boot := range boots {
		var names []string
		var departures []departure
		agreeing := 0
		for _, n := range boot.registers {
			names = append(names, b.name(n))
			count, d := boot.follow(n, log)
			if agreeing += count; d != nil {
				departures = append(departures, departure{d.number, b.name(n) + ": " + d.text})
			}
		}
		if len(departures) == 0 {
			detail := fmt.Sprintf("the log agrees in %s (%d events)", strings.Join(names, ", "), agreeing)
			if len(boots) > 1 {
				detail += " with " + boot.label
			}
			j.result.Steps = append(j.result.Steps, Step{Name: "compare", Detail: detail})
			return nil
		}
		if agreeing > most {
			first := slices.MinFunc(departures, func(a, b departure) int { return cmp.Compare(a.number, b.number) })
			most, nearest = agreeing, "the prediction in "+first.text
			if len(boots) > 1 {
				nearest = fmt.Sprintf("all %d predictions, and from the nearest (%s) in %s", len(boots), boot.label, first.text)
			}
		}
	}
	return fault.Refuse("prediction-mismatch", "%s departs from %s", path, nearest)
}

// follow counts the events of one register on which the log agrees, up to the first departure.
// Only digests are compared, since no register covers an event's type or data.
func (boot boot) follow(register int, log []logged) (agreeing int, _ *departure) {
	want := slices.DeleteFunc(slices.Clone(boot.events), func(e event) bool { return e.register != register })
	got := slices.DeleteFunc(slices.Clone(log), func(e logged) bool { return e.register != register })
	for len(want) > 0 && len(got) > 0 && bytes.Equal(want[0].digest, got[0].digest) {
		want, got, agreeing = want[1:], got[1:], agreeing+1
	}
	if len(want) == 0 && len(got) == 0 {
		return agreeing, nil
	}
	if len(got) == 0 {
		return agreeing, depart(log[len(log)-1].number+1, want[0].flag, "the log lacks %s (%s, %x)", want[0].what, want[0].typ, want[0].digest)
	}
	at := got[0]
	switch {
	case len(want) == 0 || slices.ContainsFunc(got, func(e logged) bool { return bytes.Equal(e.digest, want[0].digest) }):
		return agreeing, depart(at.number, boot.surplus[register], "%s with digest %x was not predicted", at.describe(), at.digest)
	case slices.ContainsFunc(want, func(e event) bool { return bytes.Equal(e.digest, at.digest) }):
		return agreeing, depart(at.number, want[0].flag, "the log lacks %s (%s, %x) before %s", want[0].what, want[0].typ, want[0].digest, at.describe())
	default:
		return agreeing, depart(at.number, want[0].flag, "%s has digest %x, but %s gives %x", at.describe(), at.digest, want[0].what, want[0].digest)
	}
}

func depart(number int, flag, format string, args ...any) *departure {
	text := fmt.Sprintf(format, args...)
	if flag != "" {
		text += "; check " + flag
	}
	return &departure{number, text}
}

func (e logged) describe() string {
	if e.what == "" {
		return fmt.Sprintf("event %d (%s)", e.number, e.typ)
	}
	return fmt.Sprintf("event %d (%s, %q)", e.number, e.typ, e.what)
}
