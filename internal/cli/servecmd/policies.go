package servecmd

import (
	"fmt"
	"log/slog"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/server/attestapi"
	"github.com/rvctl/rvctl/internal/server/follower"
)

// readPolicies returns the policies of --policy by their ids.
func readPolicies(paths []string, log *slog.Logger) (map[string]*follower.Policy, error) {
	byID, from := map[string]*follower.Policy{}, map[string]string{}
	for _, path := range paths {
		policies, err := command.ReadPolicies(path)
		if err != nil {
			return nil, err
		}
		for _, p := range policies {
			if err := attestapi.CheckPolicyID(p.ID); err != nil {
				return nil, input.FileError(path, fmt.Errorf("the name %.80q is the policy's id, and %w; rename it", p.ID, err))
			}
			if other, taken := from[p.ID]; taken {
				return nil, input.FileError(path, fmt.Errorf("the policy %q is also in %s; give one of them", p.ID, other))
			}
			from[p.ID] = path
			byID[p.ID] = follower.NewPolicy(p.ID, string(p.Rego), func() (*appraise.Policy, error) { return p.Compiled, nil })
			log.Info("read an attestation policy", "id", p.ID, "file", path)
		}
	}
	if len(paths) > 0 && byID["default"] == nil && byID["default_cpu"] == nil {
		log.Warn("a KBS asks for the policy \"default\", and no --policy gives that for CPUs; to have yours used, name it default.rego or default_cpu.rego")
	}
	return byID, nil
}
