package publishcmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/measure"
	"github.com/rvctl/rvctl/release"
)

const inTotoFile = "release.intoto.sigstore.json"

type releaseFlags struct {
	publishFlags
	kind, path, id, version string
	name                    string
	options                 []string
	expires, keyDetails     string
	inToto                  bool
}

func (f *releaseFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVarP(&f.file, "file", "f", "", "release what the release `FILE` lists (default ./"+command.ReleaseFileName+")")
	flags.StringVar(&f.kind, "artifact-type", "", "in place of a file: the `KIND` of one artifact, as in rvctl measure")
	flags.StringVar(&f.path, "artifact", "", "the `PATH` of that artifact")
	flags.StringArrayVar(&f.options, "artifact-option", nil, "one of its kind's flags, as `NAME=VALUE`; repeatable")
	flags.StringVar(&f.name, "measurement-name", "", "its `NAME` in the store (default the id)")
	flags.StringVar(&f.id, "artifact-id", "", "the release's `ID`; overrides the file's")
	flags.StringVar(&f.version, "artifact-version", "", "the release's `VERSION`; overrides the file's")
	flags.StringVar(&f.expires, "expires", "", "the `DATE` on which the release expires; overrides the file's")
	flags.BoolVar(&f.inToto, "in-toto", false, "also sign and log an in-toto Statement that cosign can verify")
	f.publishFlags.register(cmd, "write to `DIR` (default rv-release-ID-VERSION)")
	flags.StringVar(&f.keyDetails, "rekor-v2-key-details", "", "stop unless the key is of this `TYPE`, such as PKIX_ECDSA_P256_SHA_256")
}

func (a *app) releaseCommand() *cobra.Command {
	var f releaseFlags
	cmd := &cobra.Command{
		Use:   "release",
		Short: "Measure artifacts, sign the manifest, log it and push it",
		Long: `Measure artifacts, sign the manifest, log it and push it.

The release file may hold the flags for signing, logging and pushing, under
"publish". A flag on the command line takes the place of the file's.

With no --rekor-url it uses the log in the home, and with no --sign-key then a key
in the home too. After a failure, the same command finishes the job.`,
		Example: `  rvctl release --import
  rvctl release -f guest.yaml --push oci://registry.example/reference-values --supersede
  rvctl release --artifact-type binary --artifact bin/proxy --artifact-id proxy \
    --artifact-version 1.4.0 --sign-key release.key --rekor-url https://rekor.example`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 && f.file == "" && f.path == "" {
				return fmt.Errorf("unexpected argument %q; for a release file, write -f %s", args[0], printable.ShellWord(args[0]))
			}
			return command.Operands(0, 0)(cmd, args)
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			m, p, err := a.prepareRelease(cmd, &f)
			if err != nil {
				return err
			}
			_, err = p.release(cmd.Context(), &f, m, cmp.Or(f.out, defaultOut(m.Release, "")))
			return err
		},
	}
	f.register(cmd)
	f.registerSupersede(cmd)
	return cmd
}

// prepareRelease checks the flags, and only then measures the artifacts.
func (a *app) prepareRelease(cmd *cobra.Command, f *releaseFlags) (*manifest.Manifest, *publication, error) {
	ctx := cmd.Context()
	f.id, f.version = strings.TrimSpace(f.id), strings.TrimSpace(f.version) // $(cat VERSION) keeps a carriage return
	spec, err := a.spec(cmd.Flags(), f)
	if err != nil {
		return nil, nil, err
	}
	spec.Release.ID, spec.Release.Version = cmp.Or(f.id, spec.Release.ID), cmp.Or(f.version, spec.Release.Version)
	if spec.Release.ID == "" || spec.Release.Version == "" {
		return nil, nil, errors.New("a release needs an id and a version: use --artifact-id and --artifact-version, or `release: {id: ..., version: ...}` in its file")
	}
	if f.inToto && len(spec.Artifacts) == 0 {
		return nil, nil, errors.New("an in-toto Statement needs an artifact as its subject, and this release has only values; leave out --in-toto")
	}
	expires, err := command.TimeFlag("expires", f.expires)
	if err != nil {
		return nil, nil, err
	}
	if spec.Release.Expires = cmp.Or(expires, spec.Release.Expires); hasExpired(spec.Release) {
		return nil, nil, fmt.Errorf("the release would have expired at %s, and no verifier would take it; set a later date", printable.Time(spec.Release.Expires))
	}
	p, err := a.preparePublication(ctx, &f.publishFlags)
	if err != nil {
		return nil, nil, err
	}
	if err := checkKeyDetails(f.keyDetails, p.publisher.Signer); err != nil {
		return nil, nil, err
	}
	m, err := a.measureRelease(ctx, spec)
	return m, p, err
}

func hasExpired(r manifest.Release) bool { return !r.Expires.IsZero() && !r.Expires.After(time.Now()) }

func (a *app) spec(flags *pflag.FlagSet, f *releaseFlags) (*release.Spec, error) {
	switch oneArtifact := f.kind != "" || f.path != "" || f.name != "" || len(f.options) > 0; {
	case f.file != "" && oneArtifact:
		return nil, errors.New("-f cannot go with the flags for one artifact; add that artifact to the file")
	case f.file != "" || !oneArtifact && !command.Missing(command.ReleaseFileName):
		path := cmp.Or(f.file, command.ReleaseFileName)
		return input.ParseText(path, func(text []byte) (*release.Spec, error) {
			spec, err := release.ParseFile(text, filepath.Dir(path))
			file, fileErr := command.ParseReleaseFile(text)
			if err := cmp.Or(err, fileErr); err != nil {
				return nil, err
			}
			return spec, a.setFromFile(flags, path, file)
		})
	case !oneArtifact:
		return nil, errors.New("say what to release: there is no " + command.ReleaseFileName + " here, and `rvctl init` writes one; or use -f FILE, or --artifact-type and --artifact")
	case f.kind == "" || f.path == "":
		return nil, errors.New("say what to release: -f rv-release.yaml, or --artifact-type, --artifact, --artifact-id and --artifact-version")
	}
	if file, _ := command.FindReleaseFile(); len(file.Publish) > 0 {
		a.Hint("Flags name the artifact, so %s is not used.", command.ReleaseFileName)
	}
	request := measure.Request{Kind: f.kind, Path: f.path, Flags: map[string][]string{}}
	for _, option := range f.options {
		name, value, hasValue := strings.Cut(option, "=")
		if !hasValue {
			value = "true"
		}
		request.Flags[name] = append(request.Flags[name], value)
	}
	return &release.Spec{Artifacts: []release.Artifact{{Name: cmp.Or(f.name, f.id), Request: request}}}, nil
}

func (a *app) measureRelease(ctx context.Context, spec *release.Spec) (*manifest.Manifest, error) {
	update, finish := a.Progress("measuring")
	for i := range spec.Artifacts {
		spec.Artifacts[i].Progress = update
	}
	m, warnings, err := spec.Measure(ctx)
	finish()
	for _, warning := range warnings {
		a.Warn("%s", warning)
	}
	return m, err
}

func (p *publication) release(ctx context.Context, f *releaseFlags, m *manifest.Manifest, dir string) (*publishResult, error) {
	payload, err := m.Marshal()
	if err != nil {
		return nil, err
	}
	d := &document{bundle: &manifest.Bundle{PayloadType: manifest.ReleaseType, Payload: payload}}
	if err := d.parse(); err != nil {
		return nil, err
	}
	result, err := p.run(ctx, d.bundle, filepath.Join(dir, repository.ReleaseFile), false)
	if err != nil {
		return nil, err
	}
	if f.inToto {
		result.InToto = filepath.Join(dir, inTotoFile)
	}
	if f.inToto && !f.dryRun {
		statement, err := p.publisher.PublishStatement(ctx, m, result.InToto)
		if err != nil {
			return nil, canResume(err)
		}
		p.warnOfShortLogIDs(statement, result.InToto)
	}
	p.printDocument(d)
	return result, p.printPublished(d, result)
}

var unsafeInName = regexp.MustCompile(`[^A-Za-z0-9._-]`)

// defaultOut names the output folder by the release, or by the digest of one that signs no id.
func defaultOut(r manifest.Release, digest string) string {
	name := fmt.Sprintf("%.12s", strings.TrimPrefix(digest, "sha256:"))
	if r.ID != "" {
		name = r.ID + "-" + r.Version
	}
	return "rv-release-" + unsafeInName.ReplaceAllString(name, "_")
}
