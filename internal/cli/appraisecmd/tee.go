package appraisecmd

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/input"
)

func (f *evidenceFlags) detectTEE() (err error) {
	if f.request.TEE, err = appraise.DetectTEE(f.request.Evidence); err != nil {
		return input.FileError(f.path, fmt.Errorf("%w; name the kind with --tee", err))
	}
	return nil
}

// detectTEE lets the guest choose its kind only before the built-in policy, which demands
// reference values of every kind. Another policy may pass a kind that its author never thought of.
func (f *appraiseFlags) detectTEE() error {
	if err := f.evidence.detectTEE(); err != nil || f.policy == "" {
		return err
	}
	return fmt.Errorf("--policy needs --tee, so that a guest cannot choose a kind that the policy does not check; this looks like --tee %s", f.evidence.request.TEE)
}

// checkDetected keeps a guest from escaping the check of its init data by its choice of kind.
func checkDetected(tee string, results []*appraise.Result) error {
	if slices.ContainsFunc(results, func(r *appraise.Result) bool { return slices.Contains(r.Unchecked, "init-data") }) {
		return fmt.Errorf("this is %s evidence, which is bound to no init data; if you expect that kind, give --tee %[1]s", tee)
	}
	return nil
}

// suggestTEE adds to an error that the evidence is of another kind than --tee says.
func (f *evidenceFlags) suggestTEE(err error) error {
	tee, _ := appraise.DetectTEE(f.request.Evidence)
	if tee == "" || strings.ReplaceAll(tee, "-", "") == strings.ReplaceAll(f.request.TEE, "-", "") {
		return err
	}
	return fmt.Errorf("%w\nthis looks like %s evidence; if you expect that kind, give --tee %[2]s", err, tee)
}
