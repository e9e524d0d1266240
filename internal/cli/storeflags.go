package cli

import (
	"cmp"
	"context"
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// storeFlag says which store a command uses.
type storeFlag struct{ location string }

func (f *storeFlag) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.location, "store", "", "use the store at `PATH` (default $RVCTL_STORE, or store.db in the home)")
}

// Whether a command may create a store that does not exist yet.
const (
	keepAbsent = false
	create     = true
)

// withStore runs work on the store.
func (a *app) withStore(ctx context.Context, f *storeFlag, mayCreate bool, work func(*store.Store) error) error {
	location := cmp.Or(f.location, os.Getenv("RVCTL_STORE"))
	if location == "" {
		dir, err := a.home()
		if err != nil {
			return err
		}
		location = dir.Store()
	}
	s, err := store.Open(ctx, location, store.Options{NoCreate: !mayCreate})
	if err != nil {
		return err
	}
	return errors.Join(work(s), s.Close())
}

// pinned returns the policy that the store has pinned, or nil.
func (a *app) pinned(ctx context.Context, where *storeFlag) (pin *store.Pin, err error) {
	err = a.withStore(ctx, where, keepAbsent, func(s *store.Store) error {
		pin, err = s.Pinned(ctx)
		return err
	})
	return pin, err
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
