package publishcmd

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/release"
)

func (a *app) indexCommand() *cobra.Command {
	f := publishFlags{part: string(release.WholeBundle), operation: "add"}
	var life string
	var rebuild bool
	cmd := &cobra.Command{
		Use:   "index --push REPOSITORY",
		Short: "Sign, log and publish a repository's index again",
		Long: `Sign, log and publish a repository's index again. Run it on a schedule, well before
the last index expires: sites take an expired one for a frozen repository.

It also lists the publisher's bundles that were pushed there in another way.`,
		Example: "  rvctl index --push oci://registry.example/reference-values --expires 14d",
		Args:    command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx := cmd.Context()
			if _, err := a.followFile(cmd.Flags(), &f); err != nil {
				return err
			}
			if f.repository == "" {
				return errors.New("name the repository with --push oci://REGISTRY/REPO or --push oci-layout://DIR")
			}
			expires, err := indexExpiry(life)
			if err != nil {
				return err
			}
			p, err := a.preparePublication(ctx, &f)
			if err != nil {
				return err
			}
			result := indexJSON{Repository: p.repository.String(), Expires: expires}
			if f.dryRun {
				return p.printIndex(result)
			}
			if err := p.connect(ctx); err != nil {
				return err
			}
			to, err := p.repositoryPublisher()
			if err != nil {
				return err
			}
			expires, _ = indexExpiry(life) // counted from now, after any prompt
			to.Rebuild = rebuild
			published, err := to.Renew(ctx, expires)
			if err != nil {
				return err
			}
			result.set(published.Index)
			return p.printIndex(result)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.repository, "push", "", "publish the index of `REPOSITORY`: oci://REGISTRY/REPO or oci-layout://DIR")
	flags.StringVar(&life, "expires", "30d", "the index expires at this `TIME`, or after this long")
	flags.BoolVar(&rebuild, "rebuild", false, "trust no other signer's index, and drop releases that are gone, and let revoked ones supersede nothing")
	flags.BoolVar(&f.dryRun, "dry-run", false, "show where the index would go; sign and write nothing")
	f.registerFile(cmd)
	f.sign.register(cmd, &f.into.Trust)
	return cmd
}

func indexExpiry(text string) (time.Time, error) {
	expires, err := input.Time(text)
	if life, lifeErr := input.Duration(text); lifeErr == nil {
		expires, err = time.Now().Add(life).UTC(), nil
	}
	if err != nil {
		return expires, fmt.Errorf("--expires takes a length of time such as 30d, or a date: %w", err)
	}
	if !expires.After(time.Now()) {
		return expires, fmt.Errorf("the index would have expired at %s, and no site would take it; set a later time", printable.Time(expires))
	}
	return expires, nil
}

func (j indexJSON) String() string {
	return fmt.Sprintf("%d, of %s and %s, until %s",
		j.Sequence, printable.Count(j.Releases, "release"), printable.Count(j.Revocations, "revocation"), printable.Time(j.Expires))
}

func (p *publication) printIndex(index indexJSON) error {
	switch plan := p.plan(); {
	case p.JSON:
		return p.PrintJSON(struct {
			DryRun bool `json:"dryRun"`
			servicesJSON
			Index indexJSON `json:"index"`
		}{p.flags.dryRun, plan, index})
	case p.flags.dryRun:
		p.Table(append(plan.rows(), []string{"Would publish", "the index of " + index.Repository + ", until " + printable.Time(index.Expires)}))
		p.Hint("%s", plan.dryRunHint())
	default:
		p.Table([][]string{{"Pushed to", index.Repository}, {"Index", index.String()}})
	}
	return nil
}
