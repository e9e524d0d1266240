package command

import (
	"context"
	"errors"

	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/internal/sigstore/tufroot"
)

// TUFFlags name a TUF repository, which by default is Sigstore's.
type TUFFlags struct{ url, root string }

// Register adds the flags. Their usage starts with when.
func (f *TUFFlags) Register(flags *pflag.FlagSet, when string) {
	flags.StringVar(&f.url, "tuf-url", tufroot.PublicRepository, when+"the TUF repository's `URL`, or a folder with a copy of it")
	flags.StringVar(&f.root, "tuf-root", "", when+"trust that repository by the TUF root in `FILE` (default Sigstore's, which is built in)")
}

// Given reports whether the flags ask for other than Sigstore's own repository.
func (f TUFFlags) Given() bool { return f != TUFFlags{url: tufroot.PublicRepository} }

// URL returns the repository's location.
func (f TUFFlags) URL() string { return f.url }

// Fetch returns what the repository vouches for. What it has seen stays in stateDir, against rollback.
func (f TUFFlags) Fetch(ctx context.Context, stateDir string) (*tufroot.Update, error) {
	if f.root != "" && f.url == tufroot.PublicRepository {
		return nil, errors.New("--tuf-root needs --tuf-url, the repository that it is the root of")
	}
	return tufroot.Fetch(ctx, tufroot.Repository{Location: f.url, RootFile: f.root, StateDir: stateDir})
}
