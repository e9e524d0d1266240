package command

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// StoreFlag says which store a command uses.
type StoreFlag struct {
	Location string
	// ComingSoon is set while an import is rehearsed that will create the store.
	ComingSoon bool
	// Required is set by checks, which a mistyped path or a cron job's other home would pass.
	Required bool
}

// Register adds the flags.
func (f *StoreFlag) Register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.Location, "store", "", "use the store at `PATH` or postgres://... (default $RVCTL_STORE, or store.db in the home)")
}

// Whether a command may create a store that does not exist yet.
const (
	KeepAbsent = false
	Create     = true
)

// namedStore returns the location that the user gave, if any.
func (a *Env) namedStore(f *StoreFlag) string {
	return cmp.Or(f.Location, os.Getenv("RVCTL_STORE"), a.Defaults.Store)
}

// StoreLocation returns the store that the flag, the environment or the home names.
func (a *Env) StoreLocation(f *StoreFlag) (string, error) {
	if named := a.namedStore(f); named != "" {
		return named, nil
	}
	dir, err := a.Home()
	return dir.Store(), err
}

// OpenStore opens the store at [Env.StoreLocation].
func (a *Env) OpenStore(ctx context.Context, f *StoreFlag, mayCreate bool) (*store.Store, error) {
	location, err := a.StoreLocation(f)
	if err != nil {
		return nil, err
	}
	return store.Open(ctx, location, store.Options{NoCreate: !mayCreate, Policy: a.homePolicy})
}

// WithStore runs work on the store.
func (a *Env) WithStore(ctx context.Context, f *StoreFlag, mayCreate bool, work func(*store.Store) error) error {
	s, err := a.OpenStore(ctx, f, mayCreate)
	if err != nil {
		return err
	}
	if s.Absent() && f.Required {
		return errors.Join(fmt.Errorf("there is no store at %s, so there is nothing to check; see --store and --home", s), s.Close())
	} else if s.Absent() && a.namedStore(f) != "" && !f.ComingSoon {
		a.Warn("there is no store at %s, so it counts as empty", s)
	}
	return errors.Join(work(s), s.Close())
}

// Pinned returns the policy that the store has pinned, or nil.
func (a *Env) Pinned(ctx context.Context, where *StoreFlag) (*store.Pin, error) {
	s, err := a.OpenStore(ctx, where, KeepAbsent)
	if err != nil {
		return nil, err
	}
	pin, err := s.Pinned(ctx)
	return pin, errors.Join(err, s.Close())
}

// PolicyOrPin is for commands that do not use the store. At a site that has only
// pinned its policy they take that one, unless reading it would open a connection.
func (a *Env) PolicyOrPin(ctx context.Context, trust *TrustFlags) (*verify.Policy, error) {
	policy, err := a.Policy(trust)
	if where := (&StoreFlag{}); errors.Is(err, ErrNoPolicy) && !trust.Given() && !strings.Contains(a.namedStore(where), "://") {
		if pin, pinErr := a.Pinned(ctx, where); pinErr == nil && pin != nil {
			return pin.Policy, nil
		}
	}
	return policy, err
}

// RevocationUnchecked is what a command says that has asked only [Env.CheckRevoked].
const RevocationUnchecked = "revocation, beyond what this home's store knows; `rvctl sync` asks the publisher"

// CheckRevoked is for commands that do not use the store. It refuses what the home's store
// knows to be revoked, unless reading that would open a connection.
func (a *Env) CheckRevoked(ctx context.Context, v *verify.Verified) error {
	where := &StoreFlag{ComingSoon: true}
	if location, err := a.StoreLocation(where); err != nil || strings.Contains(location, "://") {
		return nil
	}
	err := a.WithStore(ctx, where, KeepAbsent, func(s *store.Store) error { return s.CheckRevoked(ctx, v) })
	if err != nil && fault.Reason(err) == "" {
		a.Warn("the store was not asked for a revocation: %v", err)
		return nil
	}
	return err
}

// StorePolicy returns the policy under which the store imports: the one it has
// pinned, or else the one that the flags ask for.
func (a *Env) StorePolicy(ctx context.Context, where *StoreFlag, trust *TrustFlags) (policy *verify.Policy, options verify.Options, err error) {
	if options, err = trust.Options(); err != nil {
		return nil, options, err
	}
	pin, err := a.Pinned(ctx, where)
	if err != nil {
		return nil, options, err
	}
	if pin != nil && !trust.Given() {
		policy = pin.Policy
	} else if policy, err = a.Policy(trust); err != nil {
		return nil, options, err
	}
	return policy, options, pin.Allows(policy, options)
}

// LoadValues reads the store as policies see it.
func (a *Env) LoadValues(ctx context.Context, where *StoreFlag, withMeasurements bool) (values []site.Value, err error) {
	err = a.WithStore(ctx, where, KeepAbsent, func(s *store.Store) error {
		if values, err = site.Load(ctx, s); err == nil && withMeasurements {
			err = site.AddMeasurements(ctx, s, values)
		}
		return err
	})
	return values, err
}

// homePolicy returns nil if the home has no trust policy that can be read.
func (a *Env) homePolicy() *verify.Policy {
	policy, _ := a.Policy(&TrustFlags{})
	return policy
}
