package attestapi

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/follower"
	"github.com/rvctl/rvctl/internal/trustee"
)

const (
	// MaxItems bounds the pieces of evidence in a request, and its policies.
	MaxItems = 32
	// These become claims, which take many times their size in memory.
	maxRuntimeData = 256 << 10
	maxInitData    = 1 << 20
)

// An item is one piece of evidence as either protocol brings it. Nil is "not given".
type item struct {
	tee, evidence, hash          string
	runtimeRaw, runtimeJSON      *string
	initDataDigest, initDataTOML *string
}

var errStructuredInitData = errors.New("structured init data is not supported; give its digest as raw init data")

// attest returns a token whatever the verdict, except that a simple token can only affirm.
func (s *Service) attest(ctx context.Context, items []item, policyIDs []string) (string, error) {
	if len(items) == 0 || len(items) > MaxItems || len(policyIDs) > MaxItems {
		return "", fmt.Errorf("a request needs 1 to %d verification_requests, and at most as many policy_ids", MaxItems)
	}
	if err := s.refuseSVSM(items); err != nil {
		return "", err
	}
	sign := s.Signer.Simple
	if len(policyIDs) == 0 {
		policyIDs = []string{defaultPolicyID}
	}
	if !s.SimpleToken {
		sign, policyIDs = s.Signer.EAR, policyIDs[:1] // as in Trustee; the EAR names the one
	}

	var attesters []*appraise.Attester
	for i, item := range items {
		verified, err := s.verifyItem(ctx, item)
		if err != nil {
			return "", fmt.Errorf("verification request %d: %w", i+1, err)
		}
		attesters = append(attesters, verified...)
	}
	results, err := s.appraise(ctx, attesters, policyIDs)
	if err != nil {
		return "", err
	}
	token, err := sign(results...)
	return token, api.ServerSide(err)
}

func (s *Service) appraise(ctx context.Context, attesters []*appraise.Attester, policyIDs []string) (results []*appraise.Result, err error) {
	snapshot, err := s.Follower.Current(ctx)
	if err != nil {
		return nil, err
	}
	return s.appraiseAt(ctx, snapshot, attesters, policyIDs)
}

func (s *Service) appraiseAt(ctx context.Context, snapshot *follower.Snapshot, attesters []*appraise.Attester, policyIDs []string) (results []*appraise.Result, err error) {
	references, err := snapshot.References()
	if err != nil {
		return nil, api.ServerSide(err)
	}
	for _, attester := range attesters {
		for _, id := range policyIDs {
			policy, err := s.policyFor(snapshot, id, attester.Class())
			if err != nil {
				return nil, err
			}
			result, err := policy.Appraise(ctx, attester, references)
			if fault.Reason(err) != "" { // the evidence was refused, and the policy is not at fault
				return nil, err
			} else if err != nil {
				return nil, errors.Join(ctx.Err(), fault.Refuse(api.PolicyFailed, "%v", err))
			}
			s.Verdicts.WithLabelValues(string(result.Status)).Inc()
			if result.Status != appraise.Affirming { // the token does not say why
				s.Log.Info("not affirming", "policy", id, "class", result.Class, "status", result.Status, "vector", result.Vector, "reasons", result.Reasons)
			}
			results = append(results, result)
		}
	}
	return results, nil
}

func (s *Service) verifyItem(ctx context.Context, it item) (attesters []*appraise.Attester, err error) {
	request, err := it.request()
	if err != nil {
		return nil, err
	}
	if s.Trustee == trustee.Anolis {
		if err := s.checkChallenge(request.RuntimeJSON); err != nil {
			return nil, err
		}
	}
	pin := s.Pins[it.tee]
	request.Keys, request.Issuer, request.Audience = pin.Keys, pin.Issuer, pin.Audience
	request.Trustee, request.InsecureAllowSample = s.Trustee.String(), s.InsecureAllowSample
	if strings.Contains(it.tee, "snp") {
		request.Certs, request.CRLs = s.Certs, s.CRLs
	}
	collateral := [][]byte{nil}
	if strings.Contains(it.tee, "tdx") && len(s.Collateral) > 0 {
		collateral = s.Collateral
	}
	for _, request.Collateral = range collateral { // until one is for this platform
		if attesters, err = appraise.Verify(ctx, request); fault.Reason(err) != "bad-collateral" {
			break
		}
	}
	return attesters, err
}

func (it item) request() (r appraise.Request, err error) {
	if _, err := appraise.BuiltinSource(it.tee); err != nil {
		return r, fault.Refuse(api.UnsupportedTEE, "%v", err)
	}
	r = appraise.Request{TEE: it.tee, RuntimeHash: strings.ToLower(it.hash)}
	if r.Evidence, err = decodeField("the evidence", it.evidence); err != nil {
		return r, err
	}
	// What is given but empty stays so, to be refused: nil would switch its check off.
	if it.runtimeRaw != nil {
		if r.RuntimeRaw, err = decodeField("the raw runtime data", *it.runtimeRaw); err != nil {
			return r, err
		}
	}
	if it.initDataDigest != nil {
		if r.InitDataDigest, err = decodeField("the init data digest", *it.initDataDigest); err != nil {
			return r, err
		}
	}
	if it.runtimeJSON != nil {
		r.RuntimeJSON = append([]byte{}, *it.runtimeJSON...)
	}
	if it.initDataTOML != nil {
		r.InitDataTOML = append([]byte{}, *it.initDataTOML...)
	}
	if len(r.RuntimeRaw)+len(r.RuntimeJSON) > maxRuntimeData || len(r.InitDataTOML) > maxInitData {
		return r, fault.Refuse(api.TooLarge, "the limits are %d KiB of runtime data and %d KiB of init data", maxRuntimeData>>10, maxInitData>>10)
	}
	return r, nil
}

// decodeField takes either alphabet, padded or not, where Trustee's users trip over both.
func decodeField(what, text string) ([]byte, error) {
	if data := input.Base64(text); data != nil {
		return data, nil
	}
	return nil, fmt.Errorf("%s is not base64url", what)
}
