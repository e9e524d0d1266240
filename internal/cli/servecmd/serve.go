// Package servecmd holds the serve command.
package servecmd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/server"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/web/allowlist"
	"github.com/rvctl/rvctl/verify"
)

// listenerOff in place of an address leaves a protocol out.
const listenerOff = "off"

type serveFlags struct {
	listen, grpcListen string
	trustee, logLevel  string
	importDir          string
	hosts, only        []string
	sync               string

	store       command.StoreFlag
	trust       command.TrustFlags
	access      accessFlags
	attestation attestationFlags
	kbs         kbsFlags
}

type app struct{ *command.Env }

// Command returns the serve command.
func Command(env *command.Env) *cobra.Command {
	a := &app{env}
	var f serveFlags
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Serve the store as Trustee's RVPS and Attestation Service",
		Long: `Serve the store as Trustee's reference value provider (RVPS) and Attestation
Service, over REST and gRPC, until interrupted.

Reads are open. Every write needs an admin's token or client certificate, and
what it brings is verified as by import. Logs go to stderr, as JSON lines.
The page at / shows what "rvctl status" does.`,
		Example: `  rvctl serve --sync 5m
  rvctl serve --admin-key admin.pub --import-dir /srv/releases --allow-host registry.example.com`,
		Args: command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error { return a.serve(cmd.Context(), &f) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.listen, "listen", "127.0.0.1:8081", "serve REST at `ADDRESS`, or off")
	flags.StringVar(&f.grpcListen, "grpc-listen", "127.0.0.1:50003", "serve gRPC at `ADDRESS`, or off")
	flags.StringVar(&f.trustee, "trustee", "", "serve this `VERSION` of Trustee: v0.13 and later, or anolis (default the newest)")
	flags.StringVar(&f.logLevel, "log-level", "info", "log from this `LEVEL` up: debug, info, warn or error")
	f.store.Register(cmd)
	flags.StringVar(&f.sync, "sync", "", "follow the trust policy's repositories, as rvctl sync does, every `INTERVAL`")
	flags.StringArrayVar(&f.only, "only", nil, "with --sync: "+command.OnlyUsage)
	f.access.register(flags)
	f.kbs.register(flags)
	flags.StringVar(&f.importDir, "import-dir", "", "let a list name the files and OCI layouts under `DIR`")
	flags.StringArrayVar(&f.hosts, "allow-host", nil, "let a list make the server contact `HOST[:PORT]`: a registry, its token service or a log; repeatable")
	f.trust.Register(cmd)
	f.trust.RegisterInsecure(cmd)
	f.attestation.register(flags)
	return cmd
}

func (a *app) serve(ctx context.Context, f *serveFlags) (err error) {
	if f.listen == listenerOff && f.grpcListen == listenerOff {
		return errors.New("--listen and --grpc-listen are both off, which leaves nothing to serve")
	}
	config, err := a.serverConfig(ctx, f)
	if err != nil {
		return err
	}
	s, err := server.New(ctx, config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()

	var listeners [2]net.Listener
	var addresses [2]string
	for i, flag := range []struct{ name, address string }{{"--listen", f.listen}, {"--grpc-listen", f.grpcListen}} {
		if addresses[i] = flag.address; flag.address == listenerOff {
			continue
		}
		if listeners[i], err = listen(flag.name, flag.address); err != nil {
			return err
		}
		defer listeners[i].Close()
		addresses[i] = listeners[i].Addr().String()
		plain := config.Certificate == nil || i == 1 && config.PlaintextGRPC
		if plain && !listeners[i].Addr().(*net.TCPAddr).IP.IsLoopback() {
			config.Log.Warn("serving beyond loopback without TLS: the network can change values and read admins' tokens", "address", addresses[i])
		}
	}
	config.Log.Info("listening", "rest", addresses[0], "grpc", addresses[1], "tls", config.Certificate != nil, "trustee", config.Trustee.String())
	if err := a.printAddresses(addresses[0], addresses[1]); err != nil {
		return err
	}
	return s.Serve(ctx, listeners[0], listeners[1])
}

func listen(flag, address string) (net.Listener, error) {
	if _, err := net.ResolveTCPAddr("tcp", address); err != nil {
		return nil, fmt.Errorf("%s: %w; write HOST:PORT, or off", flag, err)
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fault.Unfinished(fmt.Errorf("%s: %w; choose another address", flag, err))
	}
	return listener, nil
}

// printAddresses tells whoever started the server that it is ready, and on which ports.
func (a *app) printAddresses(rest, grpc string) error {
	if a.JSON {
		return a.PrintJSON(map[string]string{"rest": rest, "grpc": grpc})
	}
	a.Table([][]string{{"REST", rest}, {"gRPC", grpc}})
	return nil
}

func (a *app) serverConfig(ctx context.Context, f *serveFlags) (config server.Config, err error) {
	var level slog.Level
	if level.UnmarshalText([]byte(f.logLevel)) != nil {
		return config, input.Unknown("log level", f.logLevel, command.LogLevels)
	}
	if a.Quiet {
		level = max(level, slog.LevelWarn)
	}
	config.Log = slog.New(slog.NewJSONHandler(a.Stderr, &slog.HandlerOptions{Level: level}))
	if config.Trustee, err = trustee.ParseVersion(f.trustee); err != nil {
		return config, err
	}
	if config.Sources, err = allowlist.New(f.hosts, f.importDir); err != nil {
		return config, err
	}
	if err := f.access.apply(&config); err != nil {
		return config, err
	}
	if config.KBS, err = f.kbsConfig(); err != nil {
		return config, err
	}
	if err := a.applyTrust(ctx, f, &config); err != nil {
		return config, err
	}
	if err := a.applySync(ctx, f, &config); err != nil {
		return config, err
	}
	if dir, err := a.Home(); err == nil {
		config.AuditDir = dir.Audits()
	}
	if config.Store, err = a.StoreLocation(&f.store); err != nil {
		return config, err
	}
	config.Attestation, err = a.attestationConfig(&f.attestation, config.Log)
	return config, err
}

// applyTrust refuses at the start what import would refuse, but does without a
// policy: a server that only answers queries needs none.
func (a *app) applyTrust(ctx context.Context, f *serveFlags, config *server.Config) (err error) {
	if _, config.Verify, err = a.StorePolicy(ctx, &f.store, &f.trust); err != nil && !errors.Is(err, command.ErrNoPolicy) {
		return err
	}
	if f.trust.AllowUnsigned || f.trust.AllowUnlogged {
		config.Log.Warn("admitting values that are not fully verified; they stay marked insecure")
	}
	config.Trust = func() (*verify.Policy, error) { // for each import, so that a key which is taken out stops counting
		policy, err := a.Policy(&f.trust)
		if errors.Is(err, command.ErrNoPolicy) {
			return nil, nil
		}
		return policy, err
	}
	return nil
}

func (a *app) applySync(ctx context.Context, f *serveFlags, config *server.Config) (err error) {
	if f.sync == "" && len(f.only) > 0 {
		return errors.New("--only needs --sync INTERVAL")
	} else if f.sync == "" {
		return nil
	}
	if config.SyncInterval, err = command.IntervalFlag("sync", f.sync); err != nil {
		return err
	}
	if config.Only, err = site.ParseFilter(f.only); err != nil {
		return fmt.Errorf("--only %w", err)
	}
	var sync site.Sync
	if sync.Policy, _, err = a.StorePolicy(ctx, &f.store, &f.trust); err == nil {
		_, err = sync.Targets()
	}
	return err
}
