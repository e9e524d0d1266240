package servecmd

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/rego"
	"github.com/rvctl/rvctl/internal/server/kbsapi"
)

// kbsFlags say what the server gives to guests.
type kbsFlags struct{ resources, policy, certs string }

func (f *kbsFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.resources, "resources", "", "give the files under `DIR` to affirmed guests, as Trustee's KBS does")
	flags.StringVar(&f.policy, "resource-policy", "", "with --resources: let the Rego policy in `FILE` alone decide who gets which file")
	flags.StringVar(&f.certs, "issue-certs", "", "give affirmed guests certificates, with the root and the names in `FILE`")
}

// kbsConfig returns nil if guests are not served.
func (f *serveFlags) kbsConfig() (config *kbsapi.Config, err error) {
	switch k := f.kbs; {
	case k.policy != "" && k.resources == "":
		return nil, errors.New("--resource-policy needs --resources DIR")
	case k.resources == "" && k.certs == "":
		return nil, nil
	case f.listen == listenerOff:
		return nil, errors.New("guests are served over REST, and --listen is off; give it an address")
	case f.attestation.token.Format == "simple":
		return nil, errors.New("guests get an EAR; drop --token simple, or --resources and --issue-certs")
	}
	config = &kbsapi.Config{Resources: f.kbs.resources}
	if config.Resources != "" {
		root, err := os.OpenRoot(config.Resources)
		if err != nil {
			return nil, fmt.Errorf("--resources: %w; give the folder that holds REPO/TYPE/TAG", input.FileError(config.Resources, err))
		}
		_ = root.Close() // nothing was written
	}
	if f.kbs.policy != "" {
		source, err := input.ReadFile(f.kbs.policy)
		if err != nil {
			return nil, err
		}
		if config.Policy, err = rego.CompileResourcePolicy(f.kbs.policy, source); err != nil {
			return nil, err
		}
	}
	if f.kbs.certs != "" {
		config.Authority, err = kbsapi.ReadAuthority(f.kbs.certs)
	}
	return config, err
}
