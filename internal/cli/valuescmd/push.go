package valuescmd

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/trustee/push"
)

type pushFlags struct {
	store              command.StoreFlag
	rvps, kbs, gateway string
	trustee            string
	dryRun, renew      bool

	adminKey                      command.KeyFlags
	claims                        push.Claims
	tokenFile                     string
	caCert, clientCert, clientKey string
}

func (a *app) valuesPushCommand() *cobra.Command {
	var f pushFlags
	cmd := &cobra.Command{
		Use:   "push --rvps HOST:PORT | --kbs URL | --gateway URL",
		Short: "Make a running Trustee hold the live values",
		Long: `Make a running Trustee hold the live values, and read them back.

Each of the store's names gets exactly its live values, or one that cannot match
if none is left. No other name is touched. Trustee knows nothing of when a value
expires, so push after each import and on a schedule.`,
		Example: `  rvctl values push --rvps 127.0.0.1:50003 --trustee v0.17 --dry-run
  rvctl values push --kbs https://kbs.example.com --admin-key admin.key`,
		Args: command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error { return a.pushValues(cmd.Context(), &f) },
	}
	flags := cmd.Flags()
	f.registerTarget(flags)
	flags.StringVar(&f.trustee, "trustee", "", trusteeUsage())
	flags.BoolVar(&f.dryRun, "dry-run", false, "read the target and print what would change")
	flags.BoolVar(&f.renew, "renew", false, "also write the names that are right, since Anolis drops them after 12 months")
	f.store.Register(cmd)
	return cmd
}

func (f *pushFlags) registerTarget(flags *pflag.FlagSet) {
	flags.StringVar(&f.rvps, "rvps", "", "push over gRPC to `HOST:PORT`, or https://HOST:PORT for TLS")
	flags.StringVar(&f.kbs, "kbs", "", "push to the admin API of the KBS at `URL`")
	flags.StringVar(&f.gateway, "gateway", "", "push to the Anolis gateway at `URL`; makes anolis the default version")
	flags.StringVar(&f.adminKey.Reference, "admin-key", "", "sign admin tokens with the Ed25519 private key in this `PEM` file")
	flags.StringVar(&f.adminKey.PasswordFile, "password-file", "", "read an encrypted --admin-key's password from `FILE`")
	flags.StringVar(&f.claims.Role, "admin-role", "admin", "the `ROLE` in those tokens")
	flags.StringVar(&f.claims.Issuer, "admin-issuer", "", "the `ISSUER` in those tokens")
	flags.StringVar(&f.claims.Audience, "admin-audience", "", "the `AUDIENCE` in those tokens")
	flags.StringVar(&f.tokenFile, "admin-token-file", "", "send the token in `FILE`, or - for standard input, in place of --admin-key")
	flags.StringVar(&f.caCert, "ca-cert", "", "trust only the authorities in this `PEM` file for TLS")
	flags.StringVar(&f.clientCert, "client-cert", "", "show the TLS certificate in this `PEM` file")
	flags.StringVar(&f.clientKey, "client-key", "", "the private key of --client-cert, in this `PEM` file")
}

func (a *app) pushValues(ctx context.Context, f *pushFlags) error {
	version, err := trustee.ParseVersion(f.trustee)
	if err != nil {
		return err
	}
	if f.gateway != "" && f.trustee == "" {
		version = trustee.Anolis
	}
	target, err := a.pushTarget(ctx, f, version)
	if err != nil {
		return err
	}
	defer func() { _ = target.Close() }()
	values, err := a.LoadValues(ctx, &f.store, false)
	if err != nil {
		return err
	} else if len(values) == 0 {
		return errEmptyStore()
	}
	now := time.Now()
	plan, err := push.NewPlan(ctx, target, values, push.Options{Version: version, Guessed: f.trustee == "", Renew: f.renew, At: now})
	if err != nil {
		return err
	}
	if unread := slices.Sorted(maps.Keys(plan.Unread)); len(unread) > 0 {
		a.Warn("the target refused to look up %s: %v", printable.SomeOf(unread), plan.Unread[unread[0]])
	}
	live := liveValues(values, now)
	a.warnOfPooled(live)
	insecure := a.warnInsecure(live)
	if !f.dryRun {
		if err := plan.Apply(ctx); err != nil {
			return fmt.Errorf("the push broke off, and the target may hold part of it: %w", err)
		}
	}
	if err := a.printPush(plan, f.dryRun, insecure); err != nil {
		return err
	}
	if expires := firstExpiry(live); !expires.IsZero() && !f.dryRun {
		a.Hint("The target knows nothing of expiry, so push on a schedule. The first value expires at %s.", printable.Time(expires))
	}
	return nil
}

func (a *app) pushTarget(ctx context.Context, f *pushFlags, version trustee.Version) (target push.Target, err error) {
	if given := slices.DeleteFunc([]string{f.rvps, f.kbs, f.gateway}, func(s string) bool { return s == "" }); len(given) != 1 {
		return nil, errors.New("name one target: --rvps HOST:PORT, --kbs URL or --gateway URL")
	}
	var access push.Access
	if access.Token, err = a.adminToken(ctx, f); err != nil {
		return nil, err
	}
	if access.TLS, err = f.tlsConfig(); err != nil {
		return nil, err
	}
	switch {
	case f.rvps != "":
		target, err = push.RVPS(f.rvps, access)
	case f.kbs != "":
		target, err = push.KBS(f.kbs, version, access)
	default:
		target, err = push.Gateway(f.gateway, access)
	}
	if err == nil && target.Exposed() && access.Token != nil {
		a.Warn("the admin token crosses the network without TLS")
	}
	return target, err
}

func (a *app) adminToken(ctx context.Context, f *pushFlags) (source func() (string, error), err error) {
	switch {
	case f.adminKey.Reference != "" && f.tokenFile != "":
		return nil, errors.New("give --admin-key or --admin-token-file, not both")
	case f.tokenFile != "":
		text, err := a.ReadText(f.tokenFile)
		words := strings.Fields(string(text))
		if err == nil && len(words) != 1 {
			err = fmt.Errorf("%s must hold one token and nothing else", f.tokenFile)
		}
		return func() (string, error) { return words[0], nil }, err
	case f.adminKey.Reference != "":
		key, err := pki.LoadKey(f.adminKey.Reference, a.KeyPassword(ctx, &f.adminKey))
		private, isEd25519 := key.(ed25519.PrivateKey)
		if err == nil && !isEd25519 {
			err = fmt.Errorf("%s is no Ed25519 key; for another kind, make the token elsewhere and use --admin-token-file", f.adminKey.Reference)
		}
		return push.AdminToken(private, f.claims), err
	}
	return source, nil
}

// tlsConfig is nil where the defaults will do.
func (f *pushFlags) tlsConfig() (config *tls.Config, err error) {
	if (f.clientCert == "") != (f.clientKey == "") {
		return nil, errors.New("--client-cert and --client-key go together")
	}
	if f.caCert == "" && f.clientCert == "" {
		return config, nil
	}
	config = &tls.Config{MinVersion: tls.VersionTLS12}
	if f.caCert != "" {
		authorities, err := command.ReadCertificates(f.caCert)
		if err != nil {
			return nil, err
		}
		config.RootCAs = x509.NewCertPool()
		for _, authority := range authorities {
			config.RootCAs.AddCert(authority)
		}
	}
	if f.clientCert != "" {
		pair, err := tls.LoadX509KeyPair(f.clientCert, f.clientKey)
		if err != nil {
			return nil, fmt.Errorf("--client-cert and --client-key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

type pushChangeJSON struct {
	Name    string            `json:"name"`
	Action  push.Action       `json:"action"`
	Added   []json.RawMessage `json:"added,omitempty"`
	Removed []json.RawMessage `json:"removed,omitempty"`
	Gap     bool              `json:"brieflyAbsent,omitzero"`
	Error   string            `json:"error,omitempty"`
}

// printPush reports each name, and refuses if the target does not hold them all.
func (a *app) printPush(plan *push.Plan, dryRun bool, insecure []string) error {
	var out []pushChangeJSON
	var rows [][]string
	var foreign, gaps, failed []string
	var firstErr error
	counts := map[push.Action]int{}
	for _, c := range plan.Changes {
		change := pushChangeJSON{Name: c.Name, Action: c.Action, Added: rawValues(c.Added), Removed: rawValues(c.Removed), Gap: c.Gap}
		if c.Err != nil {
			change.Error, failed, firstErr = c.Err.Error(), append(failed, c.Name), cmp.Or(firstErr, c.Err)
			rows = append(rows, []string{"failed", c.Name, ""})
		} else if c.Action != push.Unchanged && c.Action != push.Renew {
			rows = append(rows, []string{string(c.Action), c.Name, fmt.Sprintf("+%d -%d", len(c.Added), len(c.Removed))})
		}
		if c.Foreign > 0 {
			foreign = append(foreign, c.Name)
		}
		if c.Gap {
			gaps = append(gaps, c.Name)
		}
		counts[c.Action]++
		out = append(out, change)
	}
	if !a.JSON {
		a.Table(rows)
	} else if err := a.PrintJSON(struct {
		DryRun   bool             `json:"dryRun"`
		Changes  []pushChangeJSON `json:"changes"`
		Insecure []string         `json:"insecure"`
	}{dryRun, out, insecure}); err != nil {
		return err
	}
	if foreign != nil {
		a.Warn("a push removes values that the store never had from these of its names: %s", printable.SomeOf(foreign))
	}
	if gaps != nil {
		a.Warn("this target cannot replace a list, so these names were absent for a moment: %s", printable.SomeOf(gaps))
	}
	if failed != nil {
		return fault.Refuse("not-confirmed", "the target does not hold what it should for %s; %q: %v; check --trustee", printable.SomeOf(failed), failed[0], firstErr)
	}
	summary := fmt.Sprintf("%d of %s", len(plan.Changes)-counts[push.Unchanged]-counts[push.Renew], printable.Count(len(plan.Changes), "name"))
	if counts[push.Renew] > 0 {
		summary += fmt.Sprintf(", and renewed %d", counts[push.Renew])
	}
	if dryRun {
		a.Hint("Dry run, so the target is as it was. A push would have changed %s.", summary)
		if plan.MayLeaveGap() {
			a.Hint("If the target is Anolis before v1.9, each name that loses a value or is renewed will be absent for a moment.")
		}
	} else {
		a.Hint("Changed %s; the target reads back as it should.", summary)
	}
	return nil
}

func rawValues(texts []string) []json.RawMessage {
	values := make([]json.RawMessage, len(texts))
	for i, text := range texts {
		values[i] = json.RawMessage(text)
	}
	return values
}
