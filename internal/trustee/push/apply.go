package push

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
)

const (
	// batchSize keeps a message well under the 2 MiB that a KBS takes by default.
	batchSize = 128 << 10
	// How hard to try to put back a name that was just deleted.
	restoreAttempts = 4
	restoreBackoff  = 250 * time.Millisecond
)

// Apply carries out the plan and reads the names back. A name that the target
// refuses or gets wrong has its [Change.Err] set, and holds up no other. An error
// means that the push broke off; the next one continues from whatever it finds.
func (p *Plan) Apply(ctx context.Context) error {
	changes := filter(p.Changes, func(c *Change) bool { return c.Action != Unchanged })
	if len(changes) == 0 {
		return nil
	}
	// What takes trust away goes first.
	takes := func(c *Change) bool { return len(c.Removed) > 0 || c.Action == Withdraw }
	changes = append(filter(changes, takes), filter(changes, func(c *Change) bool { return !takes(c) })...)
	write := p.overwrite
	if p.Merges {
		write = p.merge
	}
	if err := write(ctx, changes); err != nil {
		return err
	}
	held, err := p.read(ctx, names(changes))
	if err != nil {
		return fmt.Errorf("reading back: %w", err)
	}
	for _, c := range changes {
		if c.Err == nil && !p.same(held[c.Name], c.want) {
			c.Err = fmt.Errorf("it reads back as %.200s", claims.Text(held[c.Name]))
		}
	}
	return nil
}

func (p *Plan) overwrite(ctx context.Context, changes []*Change) error {
	refused, err := p.register(ctx, changes, func(c *Change) any { return c.want })
	for c, refusal := range refused {
		c.Err = refusal
	}
	return err
}

// merge writes to a target that adds a list of strings to the one it has.
//
// Deleting the name first would leave a moment in which some policies pass any
// value. But from v1.9 Anolis replaces a list that has an item other than a
// string, and then replaces that list in turn. So the live values go in twice,
// first with [rvps.Filler], and only a target that this fails on sees a delete.
func (p *Plan) merge(ctx context.Context, changes []*Change) error {
	for _, c := range changes {
		// An absent name may be an expired record, whose old values a merge would revive.
		if c.want != nil && c.have != nil {
			continue
		}
		if err := p.target.remove(ctx, c.Name); isFatal(err) {
			return err
		} else if c.want == nil {
			c.Err = err
		}
	}
	changes = filter(changes, func(c *Change) bool { return c.want != nil })
	unbridged, err := p.register(ctx, filter(changes, (*Change).needsFiller), func(c *Change) any {
		return append(slices.Clone(claims.List(c.want)), json.RawMessage(rvps.Filler))
	})
	if err != nil {
		return err
	}
	if err := p.overwrite(ctx, changes); err != nil {
		return err
	}
	held, err := p.read(ctx, names(changes))
	if err != nil {
		return fmt.Errorf("reading back: %w", err)
	}
	for _, c := range changes {
		// Only a name whose value the target has just accepted is deleted.
		if stale := !p.same(held[c.Name], c.want) || c.Action == Renew && unbridged[c] != nil; stale && c.Err == nil {
			if c.Err = p.recreate(ctx, c); isFatal(c.Err) {
				return c.Err
			}
		}
	}
	return nil
}

// MayLeaveGap reports whether [Plan.Apply] would have to delete a name on a target that takes only strings.
func (p *Plan) MayLeaveGap() bool {
	return p.Merges && slices.ContainsFunc(p.Changes, (*Change).needsFiller)
}

// needsFiller reports whether Anolis would merge the value, or skip it as unchanged.
func (c *Change) needsFiller() bool {
	return c.Action == Renew || rvps.IsStringList(c.have) && rvps.IsStringList(c.want) && len(missing(c.have, c.want)) > 0
}

// recreate deletes a name and registers it again. Not even an interrupt may come between the two.
func (p *Plan) recreate(ctx context.Context, c *Change) error {
	message, err := rvps.SampleMessage([]rvps.Record{c.record(c.want)})
	if err = errors.Join(err, ctx.Err()); err != nil {
		return err
	}
	ctx = context.WithoutCancel(ctx)
	removeErr := p.target.remove(ctx, c.Name)
	if removeErr != nil && !isFatal(removeErr) { // else it may have been done, and only the reply was lost
		return removeErr
	}
	c.Gap = removeErr == nil
	for attempt := range restoreAttempts {
		time.Sleep(time.Duration(attempt) * restoreBackoff)
		if err = p.target.register(ctx, message); err == nil {
			return removeErr
		}
	}
	return fmt.Errorf("%q may now be absent from the target, so push again at once: %w", c.Name, err)
}

// register sends a value for each change, in batches, and returns those that the target refused.
func (p *Plan) register(ctx context.Context, changes []*Change, value func(*Change) any) (refused map[*Change]error, err error) {
	refused = map[*Change]error{}
	for len(changes) > 0 {
		var records []rvps.Record
		for size := 0; size < batchSize && len(records) < len(changes); {
			c := changes[len(records)]
			r := c.record(value(c))
			records, size = append(records, r), size+len(r.Name)+len(r.Value)
		}
		if err := p.send(ctx, changes[:len(records)], records, refused); err != nil {
			return refused, err
		}
		changes = changes[len(records):]
	}
	return refused, nil
}

// send halves a batch that is refused, until it has found the names to blame.
func (p *Plan) send(ctx context.Context, changes []*Change, records []rvps.Record, refused map[*Change]error) error {
	message, err := rvps.SampleMessage(records)
	if err != nil {
		return err
	}
	if err = p.target.register(ctx, message); err == nil || isFatal(err) || errors.Is(err, errNoRoute) {
		return err
	}
	half := len(records) / 2
	if half == 0 {
		refused[changes[0]] = err
		return nil
	}
	if err := p.send(ctx, changes[:half], records[:half], refused); err != nil {
		return err
	}
	return p.send(ctx, changes[half:], records[half:], refused)
}

func filter(changes []*Change, keep func(*Change) bool) []*Change {
	return slices.DeleteFunc(slices.Clone(changes), func(c *Change) bool { return !keep(c) })
}

func names(changes []*Change) []string {
	all := make([]string, len(changes))
	for i, c := range changes {
		all[i] = c.Name
	}
	return all
}
