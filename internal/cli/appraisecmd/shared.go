package appraisecmd

import (
	"context"
	"io"

	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/appraise"
)

// Evidence is evidence that another command verifies as appraise would, though bound to nothing.
type Evidence struct{ evidenceFlags }

// Register adds the flags that name the evidence and what vouches for it.
func (e *Evidence) Register(flags *pflag.FlagSet) {
	e.flags = pflag.NewFlagSet("", pflag.ContinueOnError)
	e.register(e.flags)
	for _, name := range []string{"tee", "evidence", "certs", "evidence-key", "issuer", "audience", "at", "insecure-allow-sample"} {
		flags.AddFlag(e.flags.Lookup(name))
	}
}

// TEE returns the kind of evidence, which Verify detects if no flag has named it.
func (e *Evidence) TEE() string { return e.request.TEE }

// Path returns the file of the evidence, if there is one.
func (e *Evidence) Path() string { return e.path }

// Verify checks the evidence to its root.
func (e *Evidence) Verify(ctx context.Context, stdin io.Reader) ([]*appraise.Attester, error) {
	err := e.read(stdin)
	if err == nil && e.request.TEE == "" {
		err = e.detectTEE()
	}
	if err != nil {
		return nil, err
	}
	if err := e.check(); err != nil {
		return nil, e.suggestTEE(err)
	}
	attesters, err := e.verify(ctx)
	if err != nil {
		return nil, e.suggestTEE(err)
	}
	return attesters, nil
}
