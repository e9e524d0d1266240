package trustcmd

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

type trustSetFlags struct {
	store     command.StoreFlag
	key       command.KeyFlags
	signature string
	options   store.PinOptions
}

func (a *app) trustSetCommand() *cobra.Command {
	var f trustSetFlags
	cmd := &cobra.Command{
		Use:   "set FILE",
		Short: "Pin a trust policy in the store, with its keys and roots",
		Long: `Pin a trust policy in the store, which from then on imports under it alone.

The first policy is taken as given. A later one needs the signature of an owner
of the current one. Values that the new policy does not trust are withdrawn.`,
		Example: "  rvctl trust set trust.yaml --sign-key admin.key",
		Args:    command.Operands(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx := cmd.Context()
			policy, err := verify.LoadPolicy(args[0])
			if err != nil {
				return err
			}
			if f.options.Signed, err = a.ownerSignature(ctx, &f, policy); err != nil {
				return err
			}
			return a.WithStore(ctx, &f.store, !f.options.DryRun, func(s *store.Store) error {
				pin, withdrawn, err := s.Pin(ctx, policy, f.options)
				if err != nil {
					return fmt.Errorf("%s: %w", args[0], err)
				}
				a.warnOfLockouts(ctx, s, withdrawn, f.options.DryRun)
				return a.printPinned(pin, withdrawn, f.options.DryRun)
			})
		},
	}
	f.key.Register(cmd.Flags(), "sign the change with an owner's `KEY`: a PEM file, env://NAME or a KMS URI")
	flags := cmd.Flags()
	flags.StringVar(&f.signature, "signature", "", "take an owner's signature from `FILE`, which rvctl trust sign wrote")
	flags.BoolVar(&f.options.Final, "final", false, "confirm a policy with no owners, which can never be replaced")
	flags.BoolVar(&f.options.DryRun, "dry-run", false, "print what would be withdrawn, and change nothing")
	f.store.Register(cmd)
	return cmd
}

// ownerSignature returns nil where there is none, or the store needs none.
func (a *app) ownerSignature(ctx context.Context, f *trustSetFlags, next *verify.Policy) (*manifest.Bundle, error) {
	switch {
	case f.signature != "" && f.key.Reference != "":
		return nil, errors.New("use either --sign-key or --signature")
	case f.signature != "":
		return input.ParseFile(f.signature, manifest.ParseBundle)
	case f.key.Reference == "":
		return nil, nil
	}
	current, err := a.Pinned(ctx, &f.store)
	if err != nil || current == nil {
		return nil, err
	}
	return a.signChange(ctx, &f.key, next, current.Digest)
}

func (a *app) signChange(ctx context.Context, key *command.KeyFlags, next *verify.Policy, current string) (*manifest.Bundle, error) {
	signer, err := a.LoadSigner(ctx, key)
	if err != nil {
		return nil, err
	}
	change := store.PolicyChange(next, current)
	return change, signer.Sign(ctx, change)
}

// warnOfLockouts tells if the policy leaves no guest able to pass. A dry run can show only the effect of withdrawals.
func (a *app) warnOfLockouts(ctx context.Context, s *store.Store, withdrawn []store.Finding, dryRun bool) {
	var events []store.Event
	for _, finding := range withdrawn {
		if finding.Record.State = store.Untrusted; dryRun && command.IsAboutValue(finding) {
			events = append(events, store.Event{Record: finding.Record})
		}
	}
	if dryRun && events == nil {
		return
	}
	warnings, err := site.Lockouts(ctx, s, events)
	if err != nil {
		a.Warn("cannot read the store after the change: %v", err)
	}
	for _, warning := range warnings {
		a.Warn("%s", warning)
	}
}

func (a *app) printPinned(pin *store.Pin, withdrawn []store.Finding, dryRun bool) error {
	if a.JSON {
		return a.PrintJSON(struct {
			policyJSON
			DryRun    bool                  `json:"dryRun"`
			Withdrawn []command.FindingJSON `json:"withdrawn"`
		}{toPolicyJSON(pin), dryRun, command.ToFindingsJSON(withdrawn)})
	}
	a.PrintFindings(withdrawn)
	count := 0
	for _, finding := range withdrawn {
		if command.IsAboutValue(finding) {
			count++
		}
	}
	if dryRun {
		a.Line("Would pin %s, and withdraw %s.", pin.Digest, printable.Count(count, "value"))
	} else {
		a.Line("Pinned %s, and withdrew %s.", pin.Digest, printable.Count(count, "value"))
	}
	return nil
}

func (a *app) trustSignCommand() *cobra.Command {
	var key command.KeyFlags
	var current, out string
	cmd := &cobra.Command{
		Use:   "sign FILE --current DIGEST --sign-key KEY --out FILE",
		Short: "Sign a change of trust policy, for a store elsewhere",
		Long: `Sign a change of trust policy, for a store elsewhere.

Take DIGEST from rvctl trust show on that store. Then carry the policy and the
signature there, for rvctl trust set FILE --signature FILE.`,
		Example: "  rvctl trust sign trust.yaml --current sha256:5d41... --sign-key admin.key --out change.sig",
		Args:    command.Operands(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			digest, err := input.Hex(current)
			if err != nil || len(digest) != 32 || key.Reference == "" || out == "" {
				return errors.New("give --sign-key, --out, and --current with the digest that `rvctl trust show` prints for the store")
			}
			policy, err := verify.LoadPolicy(args[0])
			if err != nil {
				return err
			}
			current = fmt.Sprintf("sha256:%x", digest)
			change, err := a.signChange(cmd.Context(), &key, policy, current)
			if err != nil {
				return err
			}
			envelope, err := change.MarshalEnvelope()
			if err != nil {
				return err
			}
			if err := atomicfile.Write(out, envelope, 0o644); err != nil {
				return err
			}
			signed := &store.Pin{Policy: policy, Digest: change.Digest()}
			if a.JSON {
				return a.PrintJSON(toPolicyJSON(signed))
			}
			defer a.Hint("Signed. On the store's machine: rvctl trust set %s --signature %s", printable.ShellWord(args[0]), printable.ShellWord(out))
			return a.printPolicy(signed)
		},
	}
	key.Register(cmd.Flags(), "sign with an owner's `KEY`: a PEM file, env://NAME or a KMS URI")
	cmd.Flags().StringVar(&current, "current", "", "the `DIGEST` of the policy to replace")
	cmd.Flags().StringVarP(&out, "out", "o", "", "write the signature to `FILE`")
	return cmd
}
