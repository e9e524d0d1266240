package attestapi

import (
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
func (s *Service) policyFor(snapshot *follower.Snapshot, id, class string) (*appraise.Policy, error) {
	for _, name := range []string{id + "_" + class, id} {
		if p := snapshot.Policies[name]; p != nil {
			compiled, err := p.Compiled()
			if err != nil {
				return nil, fault.Refuse(api.PolicyFailed, "%v", err)
			}
			return compiled.WithID(id), nil
		}
	}
	if id == defaultPolicyID {
		return s.Builtin, nil
	}
	return nil, fault.Refuse(api.NoPolicy, "the store has no attestation policy %.200q or %.200q", id+"_"+class, id)
}

// setPolicy stores a policy only if it compiles.
func (s *Service) setPolicy(ctx context.Context, id, encoded string) error {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-."
	if strings.Trim(id, ".") == "" || len(id) > maxPolicyID || strings.Trim(id, allowed) != "" {
		return fmt.Errorf("policy_id must be 1 to %d letters, digits, dots, hyphens and underscores", maxPolicyID)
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
	return s.Follower.Write(ctx, func(st *store.Store) error {
		err := st.DeleteAttestationPolicy(ctx, id)
		if err == nil {
			s.Log.Info("deleted an attestation policy", "id", id)
		}
		return api.ServerSide(err)
	})
}

func (s *Service) getPolicy(ctx context.Context, id string) (*follower.Policy, error) {
	snapshot, err := s.Follower.Current(ctx)
	if err != nil {
		return nil, err
	}
	if snapshot.Policies[id] == nil {
		return nil, fault.Refuse(api.NoPolicy, "the store has no attestation policy %.200q", id)
	}
	return snapshot.Policies[id], nil
}

func (s *Service) listPolicies(ctx context.Context) ([]*follower.Policy, error) {
	snapshot, err := s.Follower.Current(ctx)
	if err != nil {
		return nil, err
	}
	return slices.SortedFunc(maps.Values(snapshot.Policies), func(a, b *follower.Policy) int { return strings.Compare(a.ID, b.ID) }), nil
}
