package trustcmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/gofrs/flock"
	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

type addFlags struct {
	trust   command.TrustFlags
	replace bool
}

func (a *app) trustAddCommand() *cobra.Command {
	var f addFlags
	cmd := &cobra.Command{
		Use:   "add NAME [REPOSITORY]...",
		Short: "Add a publisher and its repository to the trust policy",
		Long: `Add a publisher and its repository to the trust policy, which is made if there is
none. Get the key and the root by a way that you trust, not from the repository.
They are copied into the policy, and the root vouches for this publisher alone.

If the policy has a publisher of this name, it gains what you give.`,
		Example: `  rvctl trust add platform oci://registry.example/rv --key signer.pub \
    --trusted-root trusted_root.json
  rvctl trust add platform --key new.pub --replace`,
		Args: command.Operands(1, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.addPublisher(cmd.Context(), &f, args[0], args[1:])
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&f.replace, "replace", false, "drop the publisher's other keys and identities, as after a theft")
	f.trust.Register(cmd)
	flags.Lookup("trust").Usage = "change the policy in `FILE` (default trust.yaml in the home)"
	flags.Lookup("key").Usage = "trust the public key in this `PEM` file; repeatable"
	flags.Lookup("certificate-identity").Usage = "trust the keyless signer `SUBJECT`"
	return cmd
}

func (a *app) addPublisher(ctx context.Context, f *addFlags, name string, repositories []string) error {
	path, err := a.policyToChange(f)
	if err != nil {
		return err
	}
	change, err := a.readAddition(f, name, repositories, filepath.Dir(path))
	if err != nil {
		return err
	}
	pin, err := a.Pinned(ctx, &command.StoreFlag{})
	if err != nil {
		return err
	}
	if pin != nil && command.Missing(path) {
		return errors.New("the store has pinned its policy; name the file that it came from with --trust FILE, and then pin it again with `rvctl trust set`")
	}
	policy, err := changePolicyFile(path, change)
	if err != nil {
		return err
	}
	if pin != nil && pin.Digest != policy.Digest() {
		a.Warn("the store keeps its pinned policy until an owner runs: rvctl trust set %s --sign-key KEY", printable.ShellWord(path))
	}
	return a.printAdded(f, path, policy, name)
}

// policyToChange follows a link, so that the file is replaced and not the link.
func (a *app) policyToChange(f *addFlags) (path string, err error) {
	if path = f.trust.File; path == "" {
		if path, err = a.DefaultPolicyPath(); err != nil {
			return "", err
		}
	}
	if command.Missing(path) {
		return path, nil
	}
	return filepath.EvalSymlinks(path)
}

// changePolicyFile writes only a policy that it has read back.
func changePolicyFile(path string, change *addition) (_ *verify.Policy, err error) {
	dir, perm := filepath.Dir(path), fs.FileMode(0o644)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot create the policy's folder: %w", err)
	}
	lock := flock.New(dir, flock.SetFlag(os.O_RDONLY)) // the file itself is about to be replaced
	if err := lock.Lock(); err != nil {
		return nil, fmt.Errorf("cannot lock %s: %w", dir, err)
	}
	defer func() { err = errors.Join(err, lock.Close()) }()

	text := []byte(emptyPolicy)
	if info, err := os.Stat(path); err == nil {
		if text, err = input.ReadText(path); err != nil {
			return nil, err
		}
		perm = info.Mode().Perm()
	}
	if text, err = change.apply(text, dir); err != nil {
		return nil, input.FileError(path, err)
	}
	var file verify.PolicyFile
	if err := cmp.Or(input.YAML(text, &file), input.CheckList(text, "names")); err != nil {
		return nil, input.FileError(path, err)
	}
	policy, err := verify.NewPolicy(file, dir)
	if err != nil {
		return nil, fmt.Errorf("%s was not changed, because then: %w", path, err)
	}
	if err := checkAdded(policy, change); err != nil {
		return nil, err
	}
	return policy, atomicfile.Write(path, text, perm)
}

func findPublisher(policy *verify.Policy, name string) *verify.Publisher {
	publishers := policy.Publishers()
	return publishers[slices.IndexFunc(publishers, func(p *verify.Publisher) bool { return p.Name() == name })]
}

// checkAdded refuses what is legal in a policy, but is a slip on a command line.
func checkAdded(policy *verify.Policy, change *addition) error {
	added := findPublisher(policy, change.name)
	if len(added.Logs()) == 0 {
		return fmt.Errorf("no log would be trusted for %q, so none of its releases could verify; give the publisher's trusted_root.json as --trusted-root, or use --sigstore", change.name)
	}
	for _, other := range policy.Publishers() {
		for _, key := range change.keys {
			if other != added && other.Has(verify.Signer{Key: key.fingerprint}) {
				return fmt.Errorf("%s is already the key of the publisher %q, and publishers that share a key can revoke each other's releases; add to that publisher instead", key.path, other)
			}
		}
	}
	return nil
}

func (a *app) printAdded(f *addFlags, path string, policy *verify.Policy, name string) error {
	if a.JSON {
		return a.PrintJSON(toPolicyJSON(&store.Pin{Policy: policy, Digest: policy.Digest()}))
	}
	publisher := findPublisher(policy, name)
	a.Table(append(publisherRows(publisher), []string{"Wrote", path}))
	trust := ""
	if f.trust.File != "" {
		trust = " --trust " + printable.ShellWord(f.trust.File)
	}
	switch {
	case f.replace:
		a.Next("values recheck --prune" + trust)
	case len(publisher.Rule().Repositories) > 0:
		a.Next("sync" + trust)
	}
	return nil
}
