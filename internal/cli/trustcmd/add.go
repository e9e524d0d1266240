package trustcmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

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
	flags.BoolVar(&f.replace, "replace", false, "drop the publisher's other keys and identities, as after a theft; its roots stay")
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
	a.warnOfWiderTrust(policy, change)
	publisher := findPublisher(policy, name)
	next := f.nextCommand(publisher)
	if pin != nil && pin.Digest != policy.Digest() {
		a.Warn("the store keeps its pinned policy until an owner pins this one")
		next = "trust set " + printable.ShellWord(path) + " --sign-key OWNER-KEY"
	}
	if a.JSON {
		return a.PrintJSON(toPolicyJSON(&store.Pin{Policy: policy, Digest: policy.Digest()}))
	}
	a.Table(append(publisherRows(publisher), []string{"Wrote", path}))
	if next != "" {
		a.Next(next)
	}
	return nil
}

func (a *app) policyToChange(f *addFlags) (string, error) {
	if f.trust.File != "" {
		return f.trust.File, nil
	}
	return a.DefaultPolicyPath()
}

// changePolicyFile writes only a policy that it has read back.
func changePolicyFile(path string, change *addition) (_ *verify.Policy, err error) {
	dir, target := filepath.Dir(path), path // as in verify.LoadPolicy, paths start at a link and not at its target
	if _, err := os.Lstat(path); err == nil {
		if target, err = filepath.EvalSymlinks(path); err != nil {
			return nil, fmt.Errorf("%s is a link that leads nowhere: %w", path, err)
		}
	} else if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot create the policy's folder: %w", err)
	}
	lock := flock.New(filepath.Dir(target), flock.SetFlag(os.O_RDONLY)) // the file itself is about to be replaced
	if err := lock.Lock(); err != nil {
		return nil, fmt.Errorf("cannot lock %s: %w", lock.Path(), err)
	}
	defer func() { err = errors.Join(err, lock.Close()) }()

	var text []byte
	if !command.Missing(path) {
		if text, err = input.ReadText(path); err != nil {
			return nil, err
		}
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
	return policy, replaceFile(target, text)
}

// replaceFile keeps a file's mode and owner, so that a service can still read what root has changed.
func replaceFile(path string, text []byte) error {
	old, err := os.Stat(path)
	if err != nil {
		return atomicfile.Write(path, text, 0o644)
	}
	return atomicfile.Stream(path, old.Mode().Perm(), func(f *os.File) error {
		if owner, ok := old.Sys().(*syscall.Stat_t); ok {
			_ = f.Chown(int(owner.Uid), int(owner.Gid)) // only root may give a file away
		}
		_, err := f.Write(text)
		return err
	})
}

func findPublisher(policy *verify.Policy, name string) *verify.Publisher {
	publishers := policy.Publishers()
	return publishers[slices.IndexFunc(publishers, func(p *verify.Publisher) bool { return p.Name() == name })]
}

func (f *addFlags) nextCommand(publisher *verify.Publisher) (next string) {
	switch {
	case f.replace:
		next = "values recheck" // without --prune, since the publisher may not have signed again yet
	case len(publisher.Rule().Repositories) > 0:
		next = "sync"
	default:
		return ""
	}
	if f.trust.File != "" {
		next += " --trust " + printable.ShellWord(f.trust.File)
	}
	return next
}
