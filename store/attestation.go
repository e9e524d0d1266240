package store

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
)

// maxPolicyID is the length in bytes of the longest id of an attestation policy.
const maxPolicyID = 255

// An AttestationPolicy is a Rego policy that a server keeps under an id.
// The store does not compile it.
type AttestationPolicy struct {
	ID, Rego string
	// Time is when it was last put.
	Time time.Time
}

// PutAttestationPolicy keeps a policy, in place of any other with its id.
func (s *Store) PutAttestationPolicy(ctx context.Context, id, rego string) error {
	switch {
	case id == "" || len(id) > maxPolicyID || isBinary(id):
		return fmt.Errorf("a policy's id must be 1 to %d bytes of UTF-8 text", maxPolicyID)
	case len(rego) > input.MaxSize:
		return fmt.Errorf("the policy %q is %w", id, input.ErrTooLarge)
	case isBinary(rego):
		return fmt.Errorf("the policy %q is not UTF-8 text", id)
	}
	return s.write(ctx, func(t *tx) error {
		return t.exec(`INSERT INTO attestation_policies VALUES ($1, $2, $3)
			ON CONFLICT (id) DO UPDATE SET changed = excluded.changed, content = excluded.content`, id, toMicros(t.now), rego)
	})
}

// AttestationPolicies returns every policy, by id.
func (s *Store) AttestationPolicies(ctx context.Context) (policies []AttestationPolicy, err error) {
	err = s.read(ctx, func(t *tx) error {
		policies, err = query(t, func(p *AttestationPolicy) []any { return []any{&p.ID, (*micros)(&p.Time), &p.Rego} },
			`SELECT id, changed, content FROM attestation_policies`)
		return err
	})
	slices.SortFunc(policies, func(a, b AttestationPolicy) int { return cmp.Compare(a.ID, b.ID) })
	return policies, err
}

// DeleteAttestationPolicy removes one policy, or refuses with the reason "no-policy".
func (s *Store) DeleteAttestationPolicy(ctx context.Context, id string) error {
	return s.write(ctx, func(t *tx) error {
		deleted, err := query(t, column[string], `DELETE FROM attestation_policies WHERE id = $1 RETURNING id`, id)
		if err == nil && len(deleted) == 0 {
			return fault.Refuse("no-policy", "the store has no attestation policy %q", id)
		}
		return err
	})
}
