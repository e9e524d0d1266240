package site

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

func (in *intake) takeListedRevocation(_ int, l manifest.ListedRevocation) error {
	if in.isSettled(l.Bundle) {
		return nil
	}
	bundles, err := in.fetch(l.Bundle, l.Revokes)
	if errors.Is(err, errLeftOut) {
		return nil
	}
	bundles = slices.DeleteFunc(bundles, func(b *manifest.Bundle) bool {
		e, _ := repository.NewEntry(b)
		return e.Revokes != l.Revokes
	})
	if len(bundles) == 0 {
		return withheld("a revocation of "+l.Revokes, cmp.Or(err, errOtherContent))
	}
	in.takeRevocations(l.Bundle, bundles)
	return nil
}

// takeRevocations takes those that verify, whichever publisher's they are.
func (in *intake) takeRevocations(digest string, bundles []*manifest.Bundle) {
	for _, b := range bundles {
		selection, err := selectRevocation(in.policy, b, in.at)
		if err != nil {
			in.warn("%v", err)
		}
		in.settle(digest, outcome{}, &in.revocations, selection)
	}
}

func selectRevocation(policy *verify.Policy, b *manifest.Bundle, at time.Time) (*verify.Selection, error) {
	v, err := policy.Verify(b, verify.Options{At: at})
	if err != nil {
		e, _ := repository.NewEntry(b)
		return nil, fmt.Errorf("a revocation of %s does not verify, and is not kept: %w", cmp.Or(e.Release.String(), e.Revokes), err)
	}
	return v.All()
}
