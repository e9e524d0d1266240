package trustcmd

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/home"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/rekor"
)

type exportFlags struct {
	key, publisher string
	roots          []string
	log            command.LogFlags
}

func (f *exportFlags) hasOwnLog() bool { return len(f.roots) == 0 || f.log != command.LogFlags{} }

// exported is what the command prints with --json.
type exported struct {
	Key         string `json:"key"`
	TrustedRoot string `json:"trustedRoot"`
	Policy      string `json:"policy"`
	// LogKey is the own log's verifier key, for witnesses.
	LogKey string `json:"logKey,omitempty"`
}

func (a *app) trustExportCommand() *cobra.Command {
	var f exportFlags
	cmd := &cobra.Command{
		Use:   "export DIR",
		Short: "Write what a verifier needs to trust your key and log",
		Long: `Write trust.yaml, signer.pub and trusted_root.json for a publisher's key and log.
By default those are this home's own, which a new home first creates.

They hold nothing secret. Carry them to the verifier by a way that it trusts.`,
		Example: "  rvctl trust export trust/\n  rvctl trust export trust/ --key release.pub --publisher platform --trusted-root trusted_root.json",
		Args:    command.Operands(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			result, paths, err := a.export(cmd.Context(), &f, args[0])
			switch {
			case err != nil:
				return err
			case a.JSON:
				return a.PrintJSON(result)
			}
			for _, path := range paths {
				a.Line("%s", path)
			}
			if f.log != (command.LogFlags{}) {
				a.Hint("Witnesses know the log by the key %s", result.LogKey)
			}
			a.Hint("At each site: rvctl trust add %s REPOSITORY --key %s --trusted-root %s",
				printable.ShellWord(cmp.Or(f.publisher, "NAME")), printable.ShellWord(result.Key), printable.ShellWord(result.TrustedRoot))
			return nil
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.key, "key", "", "export the public key in this `PEM` file, in place of the home's")
	flags.StringVar(&f.publisher, "publisher", "", "the publisher's `NAME`, which must outlast a change of key (default from the key)")
	flags.StringArrayVar(&f.roots, "trusted-root", nil, "export the logs in this Sigstore `FILE`, in place of the home's; repeatable")
	f.log.Register(flags)
	return cmd
}

func (a *app) export(ctx context.Context, f *exportFlags, to string) (result exported, paths []string, err error) {
	dir, err := a.Home()
	if err != nil {
		return result, nil, err
	}
	if err := cmp.Or(f.checkSettings(a.Defaults), f.checkNewKeys(dir)); err != nil {
		return result, nil, err
	}
	roots, err := readRoots(f.roots)
	if err != nil {
		return result, nil, err
	}
	var public crypto.PublicKey
	if f.key != "" {
		if public, err = input.ParseFile(f.key, pki.ParsePublic); err != nil {
			return result, nil, err
		}
	}
	if f.hasOwnLog() {
		log, err := a.exportedLog(ctx, dir, f.log, to)
		if err != nil {
			return result, nil, err
		}
		own, err := trustroot.ForLog(log.Log())
		if err != nil {
			return result, nil, err
		}
		roots, result.LogKey = slices.Insert(roots, 0, own), log.VerifierKey()
	}
	if public == nil { // last, so that no mistake in the flags leaves a new key behind
		if command.Missing(dir.SigningKey()) && hasEntries(f.log.Folder(dir)) {
			a.Warn("the home's signing key is new, and verifies none of the releases in the log; give their signer's public key with --key")
		}
		signer, err := a.OwnSigner(dir)
		if err != nil {
			return result, nil, err
		}
		public = signer.PublicKey()
	}
	files, err := trustFiles(f.publisher, public, roots)
	if err != nil {
		return result, nil, err
	}
	if paths, err = writeNewFiles(to, files); err != nil {
		return result, nil, err
	}
	result.Key, result.TrustedRoot, result.Policy = paths[0], paths[1], paths[len(paths)-1]
	return result, paths, nil
}

// checkSettings keeps the home's key and log from being exported for releases that use others.
func (f *exportFlags) checkSettings(defaults home.Defaults) error {
	file, err := command.FindReleaseFile()
	sets := func(flags ...string) bool {
		return slices.ContainsFunc(flags, func(flag string) bool {
			return slices.ContainsFunc(file.Publish[flag], func(v string) bool { return v != home.EmbeddedLog && !strings.EqualFold(v, "false") })
		})
	}
	switch {
	case err != nil:
		return err
	case f.key == "" && sets("sign-key"):
		return errors.New(command.ReleaseFileName + " signs with a key of its own; give its public key with --key")
	case len(f.roots) > 0 || f.log != command.LogFlags{}:
		return nil
	case slices.ContainsFunc(defaults.RekorURLs, func(url string) bool { return url != home.EmbeddedLog }) && len(file.Publish["rekor-url"]) == 0:
		return errors.New("the home's defaults.yaml names another log; give its root with --trusted-root")
	case sets("rekor-url", "sigstore", "signing-config", "log-dir", "log-key"):
		return errors.New(command.ReleaseFileName + " names a log of its own; give its root with --trusted-root, or the log with --log-dir and --log-key")
	}
	return nil
}

// checkNewKeys refuses to make a key where the user cannot have meant one: it would verify nothing that they have.
func (f *exportFlags) checkNewKeys(dir home.Dir) error {
	newSigner, newLog := f.key == "" && command.Missing(dir.SigningKey()), f.hasOwnLog() && f.log.NeedsNewKey(dir)
	verifies := !command.Missing(dir.Store()) || !command.Missing(dir.TrustPolicy()) || !command.Missing(dir.AuditState())
	onlyVerifies := verifies && command.Missing(dir.SigningKey()) && command.Missing(dir.LogKey())
	switch {
	case onlyVerifies && (newSigner || newLog):
		return fmt.Errorf("the home %s has only imported or audited, and has no key or log of its own to export.\n"+
			"Pass on the files that the publisher exported, or give the publisher's --key and --trusted-root; for new keys, use another --home", dir)
	case newSigner && (len(f.roots) > 0 || f.log.Key != "" && hasEntries(f.log.Folder(dir))):
		return errors.New("this home has no signing key, and a new one would verify no release; give the signer's public key with --key")
	}
	return nil
}

func hasEntries(log string) bool { return !command.Missing(filepath.Join(log, "tile")) }

func readRoots(paths []string) (texts [][]byte, err error) {
	for _, path := range paths {
		text, err := input.ReadText(path)
		if err != nil {
			return nil, err
		}
		roots, err := trustroot.ParseAll(text)
		if err != nil {
			return nil, input.FileError(path, err)
		}
		if len(roots) == 1 {
			texts = append(texts, text)
			continue
		}
		for _, root := range roots { // other tools read one root from a file
			texts = append(texts, []byte(root.JSON+"\n"))
		}
	}
	return texts, nil
}

// exportedLog starts a log that the user means to be new, so that its name is fixed.
func (a *app) exportedLog(ctx context.Context, dir home.Dir, f command.LogFlags, to string) (*rekor.Embedded, error) {
	meant := f.NeedsNewKey(dir) || f.Dir != "" || f.Key == "" && f.Origin != ""
	log, err := a.OwnLog(dir, f, "")
	if err != nil {
		return nil, err
	}
	path := filepath.Join(f.Folder(dir), "checkpoint")
	if text, err := input.ReadFile(path); err == nil {
		if _, err := log.Log().OpenCheckpoint(string(text)); err != nil {
			return nil, fault.Refuse("bad-checkpoint", "%s is damaged, or not signed by this log key; give the key of that log with --log-key", path)
		}
	} else if meant {
		if earlier, err := trustroot.Read(filepath.Join(to, "trusted_root.json")); err == nil && log.CheckListed(ctx, earlier.Logs) == nil {
			return nil, fault.Refuse("rollback", "there is no log in %s, and to start again the one that was exported to %s would fork it; give its latest copy as --log-dir", f.Folder(dir), to)
		}
		return log, a.PrepareLog(ctx, dir, f, log)
	}
	return log, nil
}

// trustFiles returns the key, the roots and the policy, in that order.
func trustFiles(publisher string, public crypto.PublicKey, roots [][]byte) ([]namedFile, error) {
	key, keyErr := pki.PublicPEM(public)
	fingerprint, fingerprintErr := pki.Fingerprint(public)
	if err := cmp.Or(keyErr, fingerprintErr); err != nil {
		return nil, err
	}
	name := command.PublisherOfKey(fingerprint)
	if publisher != "" {
		name = strconv.Quote(publisher) // YAML has Go's escapes
	}
	files, rootNames := []namedFile{{"signer.pub", key}}, make([]string, len(roots))
	for i, root := range roots {
		if rootNames[i] = "trusted_root.json"; i > 0 {
			rootNames[i] = fmt.Sprintf("trusted_root_%d.json", i+1)
		}
		files = append(files, namedFile{rootNames[i], root})
	}
	return append(files, namedFile{"trust.yaml", command.OwnPolicy(name, "signer.pub", strings.Join(rootNames, "\n  - "))}), nil
}

type namedFile struct {
	name string
	data []byte
}

// writeNewFiles writes nothing if any of the files exists with other content.
func writeNewFiles(dir string, files []namedFile) (paths []string, err error) {
	for _, file := range files {
		path := filepath.Join(dir, file.name)
		if have, err := input.ReadFile(path); err == nil && !bytes.Equal(have, file.data) {
			return nil, fmt.Errorf("%s exists with other content; remove it, or export to another folder", path)
		}
		paths = append(paths, path)
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	for i, file := range files {
		if err := atomicfile.Write(paths[i], file.data, 0o644); err != nil {
			return nil, err
		}
	}
	return paths, nil
}
