package store

import (
	"context"
	"errors"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// A Pin is a trust policy that a store has pinned.
type Pin struct {
	Time   time.Time
	Policy *verify.Policy
	// Digest is what the next [PolicyChange] must name.
	Digest string
	// Owner signed the change. It is zero for the first policy, which is taken as given.
	Owner verify.Signer
}

// Allows refuses a policy or a weaker mode that the pin rules out. A nil Pin allows all.
func (p *Pin) Allows(policy *verify.Policy, o verify.Options) error {
	digest := ""
	if policy != nil {
		digest = policy.Digest()
	}
	return p.allows(digest, o.InsecureAllowUnsigned || o.InsecureAllowUnlogged)
}

func (p *Pin) admits(s *verify.Selection, aboutToLog bool) error {
	insecure := s.Source().Insecure()
	return p.allows(s.PolicyDigest(), insecure == verify.Unsigned || insecure != "" && !aboutToLog)
}

func (p *Pin) allows(policyDigest string, insecure bool) error {
	switch {
	case p == nil:
		return nil
	case insecure:
		return fault.Refuse("policy-pinned", "the store has a pinned trust policy, so it takes nothing insecure")
	case policyDigest != p.Policy.Digest():
		return fault.Refuse("policy-pinned", "the store has a pinned trust policy, and the one given differs; drop the trust flags, or change it with `rvctl trust set`")
	}
	return nil
}

// Pins returns every policy that the store has pinned, oldest first. The last is in force.
func (s *Store) Pins(ctx context.Context) (pins []*Pin, err error) {
	err = s.read(ctx, func(t *tx) error {
		pins, err = t.pins()
		return err
	})
	return pins, err
}

// Pinned returns the policy in force, or nil if the store has pinned none.
func (s *Store) Pinned(ctx context.Context) (pin *Pin, err error) {
	err = s.read(ctx, func(t *tx) error {
		pin, err = t.pinned()
		return err
	})
	return pin, err
}

func (t *tx) pinned() (*Pin, error) {
	pins, err := t.pins()
	if len(pins) == 0 {
		return nil, err
	}
	return pins[len(pins)-1], err
}

// pins checks the whole chain on each read, so that a policy which was slipped
// into the database without an owner's signature is never used.
func (t *tx) pins() (pins []*Pin, err error) {
	type row struct {
		changed            time.Time
		digest             string
		content, signature []byte
	}
	rows, err := query(t, func(r *row) []any { return []any{(*micros)(&r.changed), &r.digest, &r.content, &r.signature} },
		`SELECT changed, digest, content, signature FROM policies ORDER BY id`)
	if err != nil {
		return nil, err
	}
	var current *Pin
	for _, r := range rows {
		policy, err := verify.ParsePolicy(r.content)
		if err != nil {
			return nil, t.store.damaged(err)
		}
		signed, _ := manifest.ParseBundle(r.signature) // the first has none, and follow refuses a later one that has none
		if current, err = current.follow(policy, signed, r.changed); err != nil || current.Digest != r.digest {
			return nil, t.store.damaged(errors.New("its trust policy was edited in the database"))
		}
		pins = append(pins, current)
	}
	return pins, nil
}

// PinOptions adjust [Store.Pin].
type PinOptions struct {
	// Signed is the [PolicyChange], signed by an owner of the policy in force.
	Signed *manifest.Bundle
	// Final confirms a policy with no owners, which can never be replaced.
	Final bool
	// DryRun returns what would be withdrawn, and changes nothing.
	DryRun bool
}

// Pin makes policy the only one under which the store imports, and withdraws
// and returns the values that it does not trust.
func (s *Store) Pin(ctx context.Context, policy *verify.Policy, o PinOptions) (pin *Pin, withdrawn []Finding, err error) {
	err = s.write(ctx, func(t *tx) error {
		current, err := t.pinned()
		if err != nil {
			return err
		}
		if pin, err = current.follow(policy, o.Signed, t.now); err != nil {
			return err
		}
		switch {
		case isFinal(policy) && !o.Final:
			return errors.New("the policy has no owners, so nothing could ever replace it; add owners, or confirm with --final")
		case !isFinal(policy) && o.Final:
			return errors.New("--final is for a policy with no owners, and this one has some")
		}
		if err := t.savePin(pin, o.Signed); err != nil {
			return err
		}
		if err := t.adopt(policy); err != nil {
			return err
		}
		result, err := t.recheck(policy, verify.Options{})
		if err != nil {
			return err
		}
		withdrawn = result.Findings
		if err := t.prune(policy, withdrawn, "trust set"); err != nil || !o.DryRun {
			return err
		}
		return errDryRun
	})
	if err != nil {
		return nil, nil, err
	}
	return pin, withdrawn, nil
}

func (t *tx) savePin(pin *Pin, signed *manifest.Bundle) error {
	id, err := t.nextID("policies")
	if err != nil {
		return err
	}
	var signature []byte
	if signed != nil {
		if signature, err = signed.MarshalEnvelope(); err != nil {
			return err
		}
	}
	return t.exec(`INSERT INTO policies VALUES ($1, $2, $3, $4, $5)`, id, toMicros(pin.Time), pin.Digest, string(pin.Policy.Marshal()), string(signature))
}
