package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// storeFlag says which store a command uses.
type storeFlag struct {
	location string
	// comingSoon is set while an import is rehearsed that will create the store.
	comingSoon bool
	// required is set by checks, which a mistyped path or a cron job's other home would pass.
	required bool
}

func (f *storeFlag) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.location, "store", "", "use the store at `PATH` or postgres://... (default $RVCTL_STORE, or store.db in the home)")
}

// Whether a command may create a store that does not exist yet.
const (
	keepAbsent = false
	create     = true
)

// named returns the location that the user gave, if any.
func (f *storeFlag) named() string { return cmp.Or(f.location, os.Getenv("RVCTL_STORE")) }

func (a *app) openStore(ctx context.Context, f *storeFlag, mayCreate bool) (*store.Store, error) {
	location := f.named()
	if location == "" {
		dir, err := a.home()
		if err != nil {
			return nil, err
		}
		location = dir.Store()
	}
	return store.Open(ctx, location, store.Options{NoCreate: !mayCreate})
}

// withStore runs work on the store.
func (a *app) withStore(ctx context.Context, f *storeFlag, mayCreate bool, work func(*store.Store) error) error {
	s, err := a.openStore(ctx, f, mayCreate)
	if err != nil {
		return err
	}
	if s.Absent() && f.required {
		return errors.Join(fmt.Errorf("there is no store at %s, so there is nothing to check; see --store and --home", s), s.Close())
	} else if s.Absent() && f.named() != "" && !f.comingSoon {
		a.warn("there is no store at %s, so it counts as empty", s)
	}
	return errors.Join(work(s), s.Close())
}

// pinned returns the policy that the store has pinned, or nil.
func (a *app) pinned(ctx context.Context, where *storeFlag) (*store.Pin, error) {
	s, err := a.openStore(ctx, where, keepAbsent)
	if err != nil {
		return nil, err
	}
	pin, err := s.Pinned(ctx)
	return pin, errors.Join(err, s.Close())
}

// policyOrPin is for commands that do not use the store. At a site that has only
// pinned its policy they take that one, unless reading it would open a connection.
func (a *app) policyOrPin(ctx context.Context, trust *trustFlags) (*verify.Policy, error) {
	policy, err := a.policy(trust)
	if where := (&storeFlag{}); errors.Is(err, errNoPolicy) && !trust.given() && !strings.Contains(where.named(), "://") {
		if pin, pinErr := a.pinned(ctx, where); pinErr == nil && pin != nil {
			return pin.Policy, nil
		}
	}
	return policy, err
}

// storePolicy returns the policy under which the store imports: the one it has
// pinned, or else the one that the flags ask for.
func (a *app) storePolicy(ctx context.Context, where *storeFlag, trust *trustFlags) (policy *verify.Policy, options verify.Options, err error) {
	if options, err = trust.options(); err != nil {
		return nil, options, err
	}
	pin, err := a.pinned(ctx, where)
	if err != nil {
		return nil, options, err
	}
	if pin != nil && !trust.given() {
		policy = pin.Policy
	} else if policy, err = a.policy(trust); err != nil {
		return nil, options, err
	}
	return policy, options, pin.Allows(policy, options)
}
