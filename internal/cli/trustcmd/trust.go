// Package trustcmd holds the commands for the trust policy.
package trustcmd

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

type app struct{ *command.Env }

// Command returns the trust command.
func Command(env *command.Env) *cobra.Command {
	a := &app{env}
	return command.Group("trust", "Say whom to trust, and who may change that",
		a.trustAddCommand(),
		a.trustExportCommand(),
		a.trustShowCommand(),
		a.trustSetCommand(),
		a.trustSignCommand(),
		a.trustHistoryCommand(),
		a.trustUpdateCommand(),
	)
}

type policyJSON struct {
	// Digest is what the next change must name, if the policy is pinned.
	Digest string          `json:"digest"`
	Pinned time.Time       `json:"pinned,omitzero"`
	Owner  string          `json:"signedBy,omitempty"`
	Policy json.RawMessage `json:"policy"`
}

func toPolicyJSON(pin *store.Pin) policyJSON {
	return policyJSON{pin.Digest, pin.Time, pin.Owner.Key, pin.Policy.Marshal()}
}

func (a *app) trustShowCommand() *cobra.Command {
	var where command.StoreFlag
	var trust command.TrustFlags
	cmd := &cobra.Command{
		Use:     "show",
		Short:   "Show the trust policy in force: the store's, or else the home's",
		Example: "  rvctl trust show",
		Args:    command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			pin, err := a.Pinned(cmd.Context(), &where)
			if err != nil {
				return err
			}
			if pin == nil || trust.Given() {
				policy, err := a.Policy(&trust)
				if err != nil {
					return err
				}
				pin = &store.Pin{Policy: policy, Digest: policy.Digest()}
			}
			if a.JSON {
				return a.PrintJSON(toPolicyJSON(pin))
			}
			return a.printPolicy(pin)
		},
	}
	where.Register(cmd)
	trust.Register(cmd)
	return cmd
}

func (a *app) trustHistoryCommand() *cobra.Command {
	var where command.StoreFlag
	cmd := &cobra.Command{
		Use:     "history",
		Short:   "Show every trust policy that the store has pinned",
		Example: "  rvctl trust history --json",
		Args:    command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.WithStore(cmd.Context(), &where, command.KeepAbsent, func(s *store.Store) error {
				pins, err := s.Pins(cmd.Context())
				if err != nil {
					return err
				}
				return a.printPins(pins)
			})
		},
	}
	where.Register(cmd)
	return cmd
}

func (a *app) printPins(pins []*store.Pin) error {
	if a.JSON {
		all := make([]policyJSON, len(pins))
		for i, pin := range pins {
			all[i] = toPolicyJSON(pin)
		}
		return a.PrintJSON(all)
	}
	if len(pins) == 0 {
		a.Hint("The store has pinned no policy. `rvctl trust set FILE` pins one.")
	}
	for i, pin := range pins {
		if i > 0 {
			a.Line("")
		}
		if err := a.printPolicy(pin); err != nil {
			return err
		}
	}
	return nil
}

func (a *app) printPolicy(pin *store.Pin) error {
	var file verify.PolicyFile
	if err := input.JSON(pin.Policy.Marshal(), &file); err != nil {
		return err
	}
	rows := [][]string{{"Policy", pin.Digest}, {"  pinned", "no"}}
	if !pin.Time.IsZero() {
		rows[1][1] = printable.Time(pin.Time)
	}
	if pin.Owner.Key != "" {
		rows = append(rows, []string{"  signed by", pin.Owner.Key})
	}
	rows = append(rows, keyRows("  owner", file.Owners)...)
	if len(file.Owners) == 0 && !pin.Time.IsZero() {
		rows = append(rows, []string{"  owner", "none, so it is final"})
	}
	rows = append(rows, witnessRows(&file.Witnesses)...)
	for _, publisher := range pin.Policy.Publishers() {
		rows = append(rows, publisherRows(publisher)...)
	}
	a.Table(rows)
	return nil
}

func publisherRows(publisher *verify.Publisher) (rows [][]string) {
	rule := publisher.Rule()
	rows = append(append(rows, []string{"Publisher", publisher.String()}), keyRows("  key", rule.Keys)...)
	for _, id := range rule.Identities {
		rows = append(rows, []string{"  identity", fmt.Sprintf("%s (%s)", cmp.Or(id.Subject, "/"+id.SubjectRegexp+"/"), cmp.Or(id.Issuer, "/"+id.IssuerRegexp+"/"))})
		for _, row := range [][]string{
			{"    repository", id.SourceRepository}, {"    owner", id.SourceOwner}, {"    ref", id.SourceRef}, {"    runner", id.RunnerEnvironment},
		} {
			if row[1] != "" {
				rows = append(rows, row)
			}
		}
	}
	for _, log := range publisher.Logs() {
		rows = append(rows, []string{"  log", fmt.Sprintf("%s (ID %.8x)", log.Name(), log.ID)})
	}
	if rows = append(rows, witnessRows(rule.Witnesses)...); rule.Witnesses != nil && len(rule.Witnesses.Keys) == 0 {
		rows = append(rows, []string{"  witness", "none"})
	}
	rows = append(rows,
		[]string{"  needs", printable.Count(*rule.Threshold, "signer") + ", each in " + printable.Count(*rule.LogThreshold, "log")},
		[]string{"  names", strings.Join(rule.Names, ", ")})
	if rule.Group != "" {
		rows = append(rows, []string{"  group", rule.Group})
	}
	for _, repository := range rule.Repositories {
		rows = append(rows, []string{"  publishes in", repository})
	}
	if rule.RequireFresh {
		rows = append(rows, []string{"  requires", "a fresh index"})
	}
	return rows
}

func witnessRows(rule *verify.WitnessRule) (rows [][]string) {
	for _, witness := range cmp.Or(rule, &verify.WitnessRule{}).Keys {
		name, _, _ := strings.Cut(witness, "+")
		rows = append(rows, []string{"  witness", fmt.Sprintf("%s (%d must cosign)", name, *rule.Threshold)})
	}
	return rows
}

// keyRows shows keys that a policy has already checked.
func keyRows(label string, pems []string) (rows [][]string) {
	for _, text := range pems {
		key, _ := pki.ParsePublic([]byte(text))
		fingerprint, _ := pki.Fingerprint(key)
		rows = append(rows, []string{label, fingerprint})
	}
	return rows
}
