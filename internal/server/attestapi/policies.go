package attestapi

import (
	"cmp"
	"context"
	"crypto/sha512"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/follower"
	"github.com/rvctl/rvctl/store"
)

const (
	defaultPolicyID = "default"
	maxPolicyID     = 200
)

// policyFor looks where upstream does, under ID_CLASS, and then where Anolis does, under ID.
// It does so among the files first, so that nothing in the store overrides them.
func (s *Service) policyFor(snapshot *follower.Snapshot, id, class string) (*appraise.Policy, error) {
	if p := cmp.Or(s.Policies[id+"_"+class], s.Policies[id], snapshot.Policies[id+"_"+class], snapshot.Policies[id]); p != nil {
		compiled, err := p.Compiled()
		if err != nil {
			return nil, fault.Refuse(api.PolicyFailed, "%v", err)
		}
		return compiled.WithID(id), nil
	}
	if id == defaultPolicyID {
		return s.Builtin, nil
	}
	return nil, fault.Refuse(api.NoPolicy, "the store has no attestation policy %.200q or %.200q", id+"_"+class, id)
}

// hiddenByFile reports whether a file is used where a stored policy of this id would be.
func (s *Service) hiddenByFile(id string) bool {
	return slices.ContainsFunc([]string{"", "_cpu", "_gpu", "_switch"}, func(class string) bool {
		return s.Policies[strings.TrimSuffix(id, class)] != nil
	})
}

func errFromFile(id string) error {
	return fmt.Errorf("the policy %.200q comes from a --policy file; change that file and restart the server", id)
}

// CheckPolicyID refuses an id that Trustee would.
func CheckPolicyID(id string) error {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-."
	if strings.Trim(id, ".") == "" || len(id) > maxPolicyID || strings.Trim(id, allowed) != "" {
		return fmt.Errorf("policy_id must be 1 to %d letters, digits, dots, hyphens and underscores", maxPolicyID)
	}
	return nil
}

// setPolicy stores a policy only if it compiles, and would be used.
func (s *Service) setPolicy(ctx context.Context, id, encoded string) error {
	if err := CheckPolicyID(id); err != nil {
		return err
	}
	if s.hiddenByFile(id) {
		return errFromFile(id)
	}
	rego, err := decodeField("policy", encoded)
	if err != nil {
		return err
	}
	if !utf8.Valid(rego) || slices.Contains(rego, 0) {
		return errors.New("the policy is not UTF-8 text")
	}
	if _, err := appraise.Compile(id, rego); err != nil {
		return err
	}
	return s.Follower.Write(ctx, func(st *store.Store) error {
		err := st.PutAttestationPolicy(ctx, id, string(rego))
		if err == nil {
			s.Log.Info("stored an attestation policy", "id", id, "sha384", fmt.Sprintf("%x", sha512.Sum384(rego)))
		}
		return api.ServerSide(err)
	})
}

func (s *Service) deletePolicy(ctx context.Context, id string) error {
	if s.Policies[id] != nil {
		return errFromFile(id)
	}
	return s.Follower.Write(ctx, func(st *store.Store) error {
		err := st.DeleteAttestationPolicy(ctx, id)
		if err == nil {
			s.Log.Info("deleted an attestation policy", "id", id)
		}
		return api.ServerSide(err)
	})
}

// policiesInUse returns the files' policies, and those of the store that they do not hide.
func (s *Service) policiesInUse(ctx context.Context) (map[string]*follower.Policy, error) {
	snapshot, err := s.Follower.Current(ctx)
	if err != nil {
		return nil, err
	}
	policies := map[string]*follower.Policy{}
	for id, p := range snapshot.Policies {
		if !s.hiddenByFile(id) {
			policies[id] = p
		}
	}
	maps.Copy(policies, s.Policies)
	return policies, nil
}

func (s *Service) getPolicy(ctx context.Context, id string) (*follower.Policy, error) {
	policies, err := s.policiesInUse(ctx)
	if err != nil {
		return nil, err
	}
	if policies[id] == nil {
		return nil, fault.Refuse(api.NoPolicy, "the store has no attestation policy %.200q", id)
	}
	return policies[id], nil
}

func (s *Service) listPolicies(ctx context.Context) ([]*follower.Policy, error) {
	policies, err := s.policiesInUse(ctx)
	if err != nil {
		return nil, err
	}
	return slices.SortedFunc(maps.Values(policies), func(a, b *follower.Policy) int { return strings.Compare(a.ID, b.ID) }), nil
}
