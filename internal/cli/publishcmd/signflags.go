package publishcmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/sigstore/sigstore-go/pkg/root"
	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/home"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/sigstore/tufroot"
	"github.com/rvctl/rvctl/internal/web"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/release"
)

// signFlags say who signs, and in which logs.
type signFlags struct {
	key                           command.KeyFlags
	rekorURLs, versions, readURLs []string
	identityToken, fulcioURL      string
	timestampURLs                 []string
	signingConfig                 string
	tuf                           command.TUFFlags
	ownLog                        command.LogFlags
}

// register also adds the trust flags, whose --sigstore means more to a signer.
func (f *signFlags) register(cmd *cobra.Command, trust *command.TrustFlags) {
	f.key.Register(cmd.Flags(), "sign with `KEY`: a PEM file, env://NAME or a KMS URI (default the home's key, for its own log)")
	flags := cmd.Flags()
	flags.StringArrayVar(&f.rekorURLs, "rekor-url", nil, "log in the Rekor at `URL`; repeatable (default "+home.EmbeddedLog+", the home's own log)")
	flags.StringArrayVar(&f.versions, "rekor-api-version", nil, "the API's `VERSION`: 1 or 2, once or for each --rekor-url (default what the server says)")
	flags.StringArrayVar(&f.readURLs, "rekor-read-url", nil, "the `URL|DIR` of a Rekor v2 log's tiles, or of your own log's published copy; once or for each --rekor-url")
	flags.StringVar(&f.identityToken, "identity-token", "", "sign keyless with this OIDC `TOKEN`, or the one in this file (default the CI job's)")
	flags.StringVar(&f.fulcioURL, "fulcio-url", "", "sign keyless, with a certificate from the Fulcio at `URL`")
	flags.StringArrayVar(&f.timestampURLs, "timestamp-url", nil, "have the RFC 3161 authority at `URL` stamp the signature; repeatable")
	flags.StringVar(&f.signingConfig, "signing-config", "", "take the services that no flag names from this Sigstore `FILE`")
	f.tuf.Register(flags, "with --sigstore: ")
	f.ownLog.Register(flags)
	f.ownLog.RegisterWitnesses(flags)
	trust.Register(cmd)
	flags.Lookup("sigstore").Usage = "fetch Sigstore's services and trusted root through TUF, and sign there: keyless, unless there is --sign-key"
}

// services are where a signature goes. Working them out contacts nothing.
type services struct {
	logs          []rekor.Server
	fulcioURL     string // set for keyless signing
	timestampURLs []string
}

func (f *signFlags) services(sigstore *tufroot.Update) (*services, error) {
	s := &services{fulcioURL: f.fulcioURL, timestampURLs: f.timestampURLs}
	for _, url := range f.rekorURLs {
		s.logs = append(s.logs, rekor.Server{URL: url})
	}
	if f.signingConfig != "" {
		text, err := input.ReadText(f.signingConfig)
		if err != nil {
			return nil, err
		}
		if err := s.complete(text, f.key.Reference == "", anyVersion); err != nil {
			return nil, input.FileError(f.signingConfig, err)
		}
	}
	if sigstore != nil {
		if err := f.completeFrom(sigstore, s); err != nil {
			return nil, fmt.Errorf("the signing config from %s: %w", web.Redact(f.tuf.URL()), err)
		}
	}
	if len(s.logs) == 0 {
		s.logs = []rekor.Server{{URL: home.EmbeddedLog}}
	}
	for i := range s.logs {
		if err := f.describeLog(s.logs, i); err != nil {
			return nil, err
		}
	}
	if err := checkLogFlags(f.ownLog, s.logs); err != nil {
		return nil, err
	}
	switch keyless := s.fulcioURL != "" || f.identityToken != ""; {
	case keyless && f.key.Reference != "":
		return nil, errors.New("--sign-key cannot go with keyless signing; drop it, or drop --fulcio-url and --identity-token")
	case keyless && s.fulcioURL == "":
		return nil, errors.New("keyless signing needs --sigstore, --signing-config or --fulcio-url")
	case !keyless && f.key.Reference == "" && !s.onlyEmbedded():
		return nil, errors.New("a remote log needs --sign-key, or keyless signing with --sigstore or --fulcio-url; rvctl makes a key only for the home's own log")
	}
	return s, nil
}

func (s *services) onlyEmbedded() bool {
	return !slices.ContainsFunc(s.logs, func(log rekor.Server) bool { return log.URL != home.EmbeddedLog })
}

func (f *signFlags) describeLog(logs []rekor.Server, i int) error {
	log := &logs[i]
	version, versionErr := forLog("rekor-api-version", f.versions, i, len(logs))
	readURL, readErr := forLog("rekor-read-url", f.readURLs, i, len(logs))
	if err := cmp.Or(versionErr, readErr); err != nil {
		return err
	}
	number, known := map[string]int{"": log.Version, "auto": 0, "1": 1, "2": 2}[version]
	if !known {
		return input.Unknown("--rekor-api-version", version, command.RekorVersions)
	}
	log.Version, log.ReadURL = number, readURL
	if log.URL != home.EmbeddedLog {
		_, err := web.BaseURL(log.URL)
		return err
	}
	if number == 1 && len(logs) == 1 {
		return errors.New("the embedded log follows Rekor v2; for v1, name a server with --rekor-url")
	}
	return nil
}

// forLog returns the value of a flag that is given once for all logs, or once for each.
func forLog(flag string, values []string, i, logs int) (string, error) {
	switch len(values) {
	case 0:
		return "", nil
	case 1:
		return values[0], nil
	case logs:
		return values[i], nil
	}
	return "", fmt.Errorf("give --%s once, or once for each of the %d logs", flag, logs)
}

// anyVersion are the versions of Rekor's API that rvctl speaks.
var anyVersion = []uint32{1, 2}

// completeFrom lets --rekor-api-version choose among Sigstore's logs.
func (f *signFlags) completeFrom(sigstore *tufroot.Update, s *services) error {
	config, versions := sigstore.SigningConfig, anyVersion
	switch strings.Join(f.versions, " ") {
	case "1":
		versions = []uint32{1}
	case "2":
		if versions = []uint32{2}; sigstore.SigningConfigV2 != nil {
			config = sigstore.SigningConfigV2
		}
	}
	err := s.complete(config, f.key.Reference == "", versions)
	if err == nil && len(s.logs) == 0 {
		err = errors.New("names no log; name one with --rekor-url")
	}
	return err
}

// complete takes from a signing config what the flags have left open.
func (s *services) complete(text []byte, keyless bool, logVersions []uint32) error {
	config, err := root.NewSigningConfigFromJSON(text)
	if err != nil {
		return fmt.Errorf("is not a Sigstore signing config: %w", err)
	}
	now := time.Now()
	if len(s.logs) == 0 && len(config.RekorLogURLs()) > 0 {
		logs, err := root.SelectServices(config.RekorLogURLs(), config.RekorLogURLsConfig(), logVersions, now)
		if err != nil {
			return fmt.Errorf("its logs: %w", err)
		}
		for _, log := range logs {
			s.logs = append(s.logs, rekor.Server{URL: log.URL, Version: int(log.MajorAPIVersion)})
		}
	}
	if len(s.timestampURLs) == 0 && len(config.TimestampAuthorityURLs()) > 0 {
		authorities, err := root.SelectServices(config.TimestampAuthorityURLs(), config.TimestampAuthorityURLsConfig(), []uint32{1}, now)
		if err != nil {
			return fmt.Errorf("its timestamp authorities: %w", err)
		}
		for _, authority := range authorities {
			s.timestampURLs = append(s.timestampURLs, authority.URL)
		}
	}
	if keyless && s.fulcioURL == "" && len(config.FulcioCertificateAuthorityURLs()) > 0 {
		fulcio, err := root.SelectService(config.FulcioCertificateAuthorityURLs(), []uint32{1}, now)
		if err != nil {
			return fmt.Errorf("its certificate authorities: %w", err)
		}
		s.fulcioURL = fulcio.URL
	}
	return nil
}

func (a *app) keylessSigner(ctx context.Context, fulcioURL, token string) (*release.Signer, error) {
	var err error
	if token == "" {
		token, err = release.AmbientToken(ctx)
	} else if _, statErr := os.Stat(token); statErr == nil || strings.Count(token, ".") != 2 {
		var text []byte
		if text, err = a.ReadText(token); err != nil { // not shown, as it may be a damaged token
			err = errors.New("--identity-token is neither a JWT nor a file that can be read")
		}
		token = string(text)
	}
	if err != nil {
		return nil, err
	}
	return release.NewKeylessSigner(ctx, fulcioURL, strings.TrimSpace(token))
}
