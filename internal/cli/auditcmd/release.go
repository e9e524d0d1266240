package auditcmd

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/internal/trustee/rvlist"
	"github.com/rvctl/rvctl/internal/web"
	"github.com/rvctl/rvctl/verify"
)

type auditReleaseFlags struct {
	auditFlags
	release                 audit.Release
	protocol, uri, artifact string
	rootURL                 string
}

func (a *app) auditReleaseCommand() *cobra.Command {
	var f auditReleaseFlags
	cmd := &cobra.Command{
		Use:   "release [SOURCE]",
		Short: "Check that a release is in the live log, and that the log has only grown",
		Long: `Check that a release is in the live log, and that the log has only grown.
It takes the flags of Trustee's audit_reference_value_v2.py.

` + command.SourceHelp,
		Example: "  rvctl audit release bundle.json --trust trust.yaml --rekor-url https://log.example.com",
		Args:    command.Operands(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			report, err := a.auditRelease(cmd.Context(), &f, args)
			return a.conclude(&f.auditFlags, report, err)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.release.ID, "reference-id", "", "expect a measurement, SLSA subject or release named `ID`")
	flags.StringVar(&f.release.Version, "reference-version", "", "expect the signed `VERSION`")
	flags.StringVar(&f.release.Value, "reference-value", "", "expect this `DIGEST` in the signed payload")
	flags.StringVar(&f.protocol, "provenance-source-protocol", "", "in place of SOURCE: the `PROTOCOL`, oci or file")
	flags.StringVar(&f.uri, "provenance-source-uri", "", "in place of SOURCE: read the bundle from `URI`")
	flags.StringVar(&f.artifact, "provenance-source-artifact", "bundle", "the `KIND`, bundle or provenance; either way the content decides")
	flags.StringVar(&f.rootURL, "trusted-root-url", "", "like --trusted-root, from a `URL` that is not the log's (no default)")
	f.register(cmd)
	f.registerState(cmd)
	f.trust.RegisterAt(cmd)
	return cmd
}

func (f *auditReleaseFlags) source(args []string) (string, error) {
	artifacts := command.SourceArtifacts
	switch byFlags := f.protocol != "" || f.uri != ""; {
	case !slices.Contains(artifacts, f.artifact):
		return "", input.Unknown("--provenance-source-artifact", f.artifact, artifacts)
	case len(args) == 1 && byFlags:
		return "", errors.New("give a SOURCE or the --provenance-source flags, not both")
	case len(args) == 1:
		return args[0], nil
	case f.protocol == "" || f.uri == "":
		return "", errors.New("give a SOURCE, or both --provenance-source-protocol and --provenance-source-uri")
	}
	return rvlist.Source(f.protocol, f.uri)
}

func (a *app) auditRelease(ctx context.Context, f *auditReleaseFlags, args []string) (*audit.Report, error) {
	source, err := f.source(args)
	if err != nil {
		return nil, err
	}
	policy, err := a.policyWithRootURL(ctx, f)
	if err != nil {
		return nil, err
	}
	auditor, err := a.auditor(&f.auditFlags, policy)
	if err != nil {
		return nil, err
	}
	f.release.Name = source
	if f.release.Data, err = a.Fetch(ctx, source); err != nil {
		return nil, err
	}
	auditor.CheckRevoked = a.CheckRevoked
	return auditor.Releases(ctx, f.release)
}

// policyWithRootURL adds the root that --trusted-root-url names to the policy, as --trusted-root would.
func (a *app) policyWithRootURL(ctx context.Context, f *auditReleaseFlags) (*verify.Policy, error) {
	path := strings.TrimPrefix(f.rootURL, "file://")
	if strings.Contains(path, "://") {
		text, err := fetchRoot(ctx, f.rootURL, f.locations)
		if err != nil {
			return nil, fmt.Errorf("--trusted-root-url: %w", err)
		}
		dir, err := os.MkdirTemp("", "rvctl")
		if err != nil {
			return nil, err
		}
		defer func() { _ = os.RemoveAll(dir) }()
		path = filepath.Join(dir, "trusted_root.json")
		if err := os.WriteFile(path, text, 0o600); err != nil {
			return nil, err
		}
		a.Warn("whoever controls %s decides which logs this audit trusts; a saved copy with --trusted-root is safer", web.Redact(f.rootURL))
	}
	if path != "" {
		f.trust.Roots = append(f.trust.Roots, path)
	}
	return a.PolicyOrPin(ctx, &f.trust)
}

func fetchRoot(ctx context.Context, rootURL string, logs []string) ([]byte, error) {
	const remedy = "save the root, look at it, and pass it with --trusted-root"
	if _, err := web.BaseURL(rootURL); err != nil {
		return nil, err
	}
	u, _ := url.Parse(rootURL) // BaseURL has parsed it
	if u.Scheme != "https" && !web.IsLoopback(u.Hostname()) {
		return nil, errors.New("keys are not taken over plain HTTP; " + remedy)
	}
	for _, location := range logs {
		if log, err := url.Parse(location); err == nil && sameServer(log, u) {
			return nil, errors.New("a log cannot vouch for its own key; " + remedy)
		}
	}
	reply, err := web.Get(ctx, rootURL, nil)
	if err != nil {
		return nil, err
	}
	if reply.Status != http.StatusOK {
		return nil, fault.Unfinished(reply.Err())
	}
	_, err = trustroot.ParseAll(reply.Body)
	return reply.Body, err
}

// sameServer goes by the port only on this machine: elsewhere, one operator has them all.
func sameServer(a, b *url.URL) bool {
	return strings.EqualFold(strings.TrimSuffix(a.Hostname(), "."), strings.TrimSuffix(b.Hostname(), ".")) &&
		(!web.IsLoopback(a.Hostname()) || a.Port() == b.Port())
}
