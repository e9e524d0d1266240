package publishcmd

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/sigstore/sigstore/pkg/signature/options"
	"github.com/spf13/cobra"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/release"
)

// ScriptName is the name of Trustee's release script. Run under it, rvctl has
// the script's defaults, payload and files.
const ScriptName = "rv-release-tool"

// Script returns the command that runs under [ScriptName].
func Script(env *command.Env) *cobra.Command {
	a := &app{env}
	var f releaseFlags
	cmd := &cobra.Command{
		Use:   ScriptName + " --artifact-type KIND --artifact PATH --artifact-id ID --artifact-version VERSION --sign-key KEY",
		Short: "rvctl release, with the defaults and files of the Anolis Trustee's script",
		Args:  command.Operands(0, 0),
		RunE:  func(cmd *cobra.Command, _ []string) error { return a.releaseAsScript(cmd, &f) },
	}
	f.register(cmd)
	flags := cmd.Flags()
	flags.Lookup("file").Hidden = true // the script releases one artifact
	flags.Lookup("sign-key").Usage = "sign with `KEY`: a PEM file, env://NAME or a KMS URI"
	flags.Lookup("rekor-url").Usage = "log in the Rekor at `URL` (default " + command.PublicRekor + ")"
	flags.Lookup("rekor-api-version").Usage = "the API's `VERSION`: 1 or 2 (default 1)"
	flags.Lookup("out").Usage = "write to `DIR` (default ./rv-release-output-ID-TIME)"
	return cmd
}

func (a *app) releaseAsScript(cmd *cobra.Command, f *releaseFlags) error {
	if f.kind == "" || f.path == "" || f.id == "" || f.version == "" || f.sign.key.Reference == "" {
		return errors.New("--artifact-type, --artifact, --artifact-id, --artifact-version and --sign-key are all needed")
	}
	if len(f.sign.rekorURLs) == 0 && f.sign.signingConfig == "" && !f.into.Trust.Sigstore {
		if f.sign.rekorURLs = a.Defaults.RekorURLs; len(f.sign.rekorURLs) == 0 {
			f.sign.rekorURLs = []string{command.PublicRekor}
		}
	}
	if len(f.sign.versions) == 0 && len(f.sign.rekorURLs) > 0 {
		f.sign.versions = []string{"1"}
	}
	if f.pushProtocol == "" && f.pushTo != "" {
		a.Warn("as in the script, nothing is pushed without --provenance-store-protocol oci")
		f.pushTo = ""
	}
	m, p, err := a.prepareRelease(cmd, f)
	if err != nil {
		return err
	}
	m.Release.ID, m.Release.Version = "", ""
	for key, measurement := range m.Measurements {
		m.Measurements[key] = manifest.Measurement{Algorithm: measurement.Algorithm, Value: measurement.Value, Reference: measurement.Reference}
	}

	p.publisher.PreferDSSE = true
	// Each run has a new output folder, so only the home can tell a repeat what was done.
	if home, err := a.Home(); err == nil && !f.dryRun && home.Make() == nil && os.MkdirAll(home.Progress(), 0o700) == nil {
		p.publisher.ProgressDir = home.Progress()
	}
	dir := cmp.Or(f.out, "./rv-release-output-"+unsafeInName.ReplaceAllString(f.id, "_")+"-"+time.Now().Format("20060102150405"))
	result, err := p.release(cmd.Context(), f, m, dir)
	if err != nil || f.dryRun {
		return err
	}
	if err := writeScriptFiles(dir, result.published, &p.publisher); err != nil {
		return err
	}
	if !a.JSON {
		a.Line("输出目录: %s", dir) // "output folder": the script's last line, which workflows read
	}
	return nil
}

func writeScriptFiles(dir string, published *release.Published, publisher *release.Publisher) error {
	envelope, envelopeErr := published.Bundle.MarshalEnvelope()
	key, keyErr := pki.PublicPEM(publisher.Signer.PublicKey())
	version, first := publisher.Logs[0].Version(), published.Entries[0]
	entry, entryErr := protojson.Marshal(first)
	if version == 1 {
		entry, entryErr = rekorapi.MarshalV1(first)
	}
	if err := cmp.Or(envelopeErr, keyErr, entryErr); err != nil {
		return err
	}
	for name, data := range map[string][]byte{
		"release_payload.json": published.Bundle.Payload,
		"release.dsse.json":    envelope,
		"release.pub":          key,
		fmt.Sprintf("rekor-v%d-entry.json", version): entry,
	} {
		if err := atomicfile.Write(filepath.Join(dir, name), data, 0o644); err != nil {
			return err
		}
	}
	return nil
}

// checkKeyDetails checks the script's --rekor-v2-key-details, which rvctl reads off the key.
func checkKeyDetails(want string, signer *release.Signer) error {
	if want == "" || signer == nil {
		return nil
	}
	details, err := signature.GetDefaultAlgorithmDetails(signer.PublicKey(), options.WithED25519ph())
	if err == nil && details.GetSignatureAlgorithm().String() != want {
		return fmt.Errorf("--rekor-v2-key-details is %s, but the key is %s; drop the flag", want, details.GetSignatureAlgorithm())
	}
	return err
}
