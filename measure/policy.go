package measure

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"regexp"

	"github.com/rvctl/rvctl/internal/format/initdata"
	"github.com/rvctl/rvctl/internal/input"
)

var regoPackage = regexp.MustCompile(`(?m)^\x{feff}?\s*package\s+\S`)

func policyKind() Kind {
	return Kind{
		Name:    "policy",
		Summary: "The value that binds a guest to a Kata agent policy, from the Rego or its annotation",
		Operand: "FILE",
		Example: "rvctl measure policy policy.rego --as mrconfigid",
		Flags: []Flag{
			{Name: "as", Default: "hostdata", Usage: "hostdata (SNP) or mrconfigid (TDX)"},
		},
		run: measurePolicy,
	}
}

func measurePolicy(ctx context.Context, j *job) error {
	as, err := j.choice("as")
	if err != nil {
		return err
	}
	text, err := j.readAll(ctx, j.path(), input.MaxSize)
	if err != nil {
		return err
	}
	// Rego is never base64, since it has a space after "package".
	annotation := asAnnotation(text)
	if decoded, err := base64.StdEncoding.DecodeString(annotation); err == nil && len(decoded) > 0 {
		text = decoded
		j.step("annotation", nil, "base64 undone")
	}
	j.recordDocument(text)
	if _, err := initdata.Parse(text); err == nil || initdata.IsAnnotation(annotation) {
		return fmt.Errorf("%s is initdata, not a bare policy; use the kind initdata", j.path())
	}
	if !regoPackage.Match(text) {
		return fmt.Errorf("%s is neither Rego in UTF-8, which has a package line, nor that in base64", j.path())
	}
	digest := sum(sha256.New, text)
	j.step("policy", digest, "sha256 of %d bytes", len(text))
	value := j.fit(as, digest)
	j.add("", algorithmOfSize(len(value)), value, map[string]string{"as": as})
	return nil
}
