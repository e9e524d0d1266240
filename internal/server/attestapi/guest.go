package attestapi

import (
	"context"
	"encoding/base64"
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/follower"
)

// Evidence is one piece of what a guest sends to the key broker, and what it must be bound to.
type Evidence struct {
	TEE          string
	Content      []byte
	RuntimeJSON  string
	InitDataTOML *string
}

// A Verdict is how a guest stands at one moment.
type Verdict struct {
	// Token is the EAR.
	Token string
	// Affirmed is set if every submodule is affirming.
	Affirmed bool
	// Releases are those that the guest itself runs. A guest that is not affirmed has none.
	Releases []appraise.Release
}

// VerifyGuest verifies a guest's evidence, of which the first is its own and the rest its devices'.
func (s *Service) VerifyGuest(ctx context.Context, pieces []Evidence) ([]*appraise.Attester, error) {
	items := make([]item, len(pieces))
	for i, e := range pieces {
		items[i] = item{tee: e.TEE, evidence: base64.RawURLEncoding.EncodeToString(e.Content), runtimeJSON: &e.RuntimeJSON, initDataTOML: e.InitDataTOML}
	}
	if err := s.refuseSVSM(items); err != nil {
		return nil, err
	}
	var attesters []*appraise.Attester
	for i, it := range items {
		verified, err := s.verifyItem(ctx, it)
		if err != nil {
			return nil, fmt.Errorf("the evidence of %.40q: %w", it.tee, err)
		}
		// A GPU reports on any key that its host gives it.
		if i == 0 && verified[0].Class() != "cpu" {
			return nil, fault.Refuse(api.UnsupportedTEE, "%s is a device, which cannot be the primary evidence", it.tee)
		}
		attesters = append(attesters, verified...)
	}
	return attesters, nil
}

// Judge appraises what VerifyGuest returned, under the default policy and as of now.
func (s *Service) Judge(ctx context.Context, snapshot *follower.Snapshot, attesters []*appraise.Attester) (*Verdict, error) {
	results, err := s.appraiseAt(ctx, snapshot, attesters, []string{defaultPolicyID})
	if err != nil {
		return nil, err
	}
	verdict := &Verdict{Affirmed: true}
	for _, result := range results {
		if slices.Contains(result.Unchecked, "freshness") { // no verifier lets this through today, and no policy may
			return nil, fault.Refuse("report-data-mismatch", "the evidence of the %s is not bound to the nonce and the key", result.Class)
		}
		verdict.Affirmed = verdict.Affirmed && result.Status == appraise.Affirming
	}
	if verdict.Affirmed {
		matched, err := s.releases(ctx, snapshot, attesters[0], results[0])
		if err != nil {
			return nil, api.ServerSide(err)
		}
		for _, release := range matched {
			for _, release.Publisher = range snapshot.Vouchers()[release] {
				verdict.Releases = append(verdict.Releases, release)
			}
		}
	}
	verdict.Token, err = s.Signer.EAR(results...)
	return verdict, api.ServerSide(err)
}

// releases always asks the built-in policy. Another may compare only some of a release's
// names, or none, and affirm a guest that has a workload's init data on a stranger's image.
func (s *Service) releases(ctx context.Context, snapshot *follower.Snapshot, guest *appraise.Attester, result *appraise.Result) ([]appraise.Release, error) {
	if policy, err := s.policyFor(snapshot, defaultPolicyID, guest.Class()); err != nil || policy == s.Builtin {
		return result.Releases(), err
	}
	references, err := snapshot.References()
	if err != nil {
		return nil, err
	}
	const firstWarning = 32
	result, err = s.Builtin.Appraise(ctx, guest, references)
	if err != nil || result.Status == appraise.Contraindicated || result.Vector["executables"] >= firstWarning {
		return nil, err
	}
	return result.Releases(), nil
}
