package server

import (
	"context"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/store"
)

const (
	defaultPolicyID = "default"
	maxPolicyID     = 200
)

// A policy is an attestation policy of the store. It is compiled when first used.
type policy struct {
	id, rego string
	// encoded and hash, a SHA-384, are in base64url, as Anolis gives them.
	encoded, hash string
	compiled      func() (*appraise.Policy, error)
}

// loadPolicies keeps those of last whose text has not changed.
func loadPolicies(ctx context.Context, s *store.Store, last map[string]*policy) (map[string]*policy, error) {
	all, err := s.AttestationPolicies(ctx)
	policies := map[string]*policy{}
	for _, p := range all {
		if old := last[p.ID]; old != nil && old.rego == p.Rego {
			policies[p.ID] = old
			continue
		}
		sum := sha512.Sum384([]byte(p.Rego))
		policies[p.ID] = &policy{
			id: p.ID, rego: p.Rego,
			encoded: base64.RawURLEncoding.EncodeToString([]byte(p.Rego)), hash: base64.RawURLEncoding.EncodeToString(sum[:]),
			compiled: sync.OnceValues(func() (*appraise.Policy, error) { return appraise.Compile(p.ID, []byte(p.Rego)) }),
		}
	}
	return policies, err
}

// policyFor looks where upstream does, under ID_CLASS, and then where Anolis does, under ID.
func (s *Server) policyFor(snapshot *snapshot, id, class string) (*appraise.Policy, error) {
	for _, name := range []string{id + "_" + class, id} {
		if p := snapshot.policies[name]; p != nil {
			compiled, err := p.compiled()
			if err != nil {
				return nil, fault.Refuse(policyFailed, "%v", err)
			}
			return compiled.WithID(id), nil
		}
	}
	if id == defaultPolicyID {
		return s.builtin, nil
	}
	return nil, fault.Refuse(noPolicy, "the store has no attestation policy %.200q or %.200q", id+"_"+class, id)
}

// setPolicy stores a policy only if it compiles.
func (s *Server) setPolicy(ctx context.Context, id, encoded string) error {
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
	return s.write(ctx, func(st *store.Store) error {
		err := st.PutAttestationPolicy(ctx, id, string(rego))
		if err == nil {
			s.config.Log.Info("stored an attestation policy", "id", id, "sha384", fmt.Sprintf("%x", sha512.Sum384(rego)))
		}
		return serverSide(err)
	})
}

func (s *Server) deletePolicy(ctx context.Context, id string) error {
	return s.write(ctx, func(st *store.Store) error {
		err := st.DeleteAttestationPolicy(ctx, id)
		if err == nil {
			s.config.Log.Info("deleted an attestation policy", "id", id)
		}
		return serverSide(err)
	})
}

func (s *Server) getPolicy(ctx context.Context, id string) (*policy, error) {
	snapshot, err := s.follower.current(ctx)
	if err != nil {
		return nil, err
	}
	if snapshot.policies[id] == nil {
		return nil, fault.Refuse(noPolicy, "the store has no attestation policy %.200q", id)
	}
	return snapshot.policies[id], nil
}

func (s *Server) listPolicies(ctx context.Context) ([]*policy, error) {
	snapshot, err := s.follower.current(ctx)
	if err != nil {
		return nil, err
	}
	return slices.SortedFunc(maps.Values(snapshot.policies), func(a, b *policy) int { return strings.Compare(a.id, b.id) }), nil
}
