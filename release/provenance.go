package release

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/sigstore/cosign"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/measure"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/verify"
)

// viaReferrers stands in place of a bundle's path.
const viaReferrers = "referrers"

// A Provenance demands that someone's Sigstore bundle vouch for an artifact
// before it is measured. Its paths are relative to the artifact's Dir.
type Provenance struct {
	// Bundle is a file, or "referrers" for the bundles attached to an image.
	Bundle      string
	TrustedRoot string

	// The signer is Key, a path or PEM, or else Identity.
	Key      string
	Identity verify.IdentityRule

	// If either is set, the bundle must be SLSA provenance that names it.
	SourceRepository, SourceCommit string

	// Input is the flag, such as "kernel", of the file that the bundle is for.
	// It is empty for the artifact's main input.
	Input string
}

// A vouchedFile had these digests when its provenance was checked.
type vouchedFile struct {
	path    string
	digests cosign.Artifact
}

// measureVouched checks the artifact's provenance, measures it, and makes sure
// that what was measured is what was checked.
func (a Artifact) measureVouched(ctx context.Context) (map[string]manifest.Measurement, []string, error) {
	request := a.Request
	var files []vouchedFile
	for _, p := range a.Provenance {
		var err error
		if request.Kind == "oci-image" && oci.IsReference(request.Path) {
			request.Path, err = p.checkImage(ctx, request)
		} else {
			var file vouchedFile
			file, err = p.checkFile(ctx, request)
			files = append(files, file)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("provenance: %w", err)
		}
	}
	measurements, warnings, err := measure.ForRelease(ctx, a.Name, request)
	if err != nil {
		return nil, nil, err
	}
	for _, file := range files {
		if err := file.checkUnchanged(ctx, measurements); err != nil {
			return nil, nil, err
		}
	}
	return measurements, warnings, nil
}

func (p Provenance) policy(request measure.Request) (cosign.Policy, error) {
	if err := p.validate(request); err != nil {
		return cosign.Policy{}, err
	}
	signer := verify.PublisherRule{Identities: []verify.IdentityRule{p.Identity}}
	if p.Key != "" {
		signer = verify.PublisherRule{Keys: []string{p.Key}}
	}
	trust, err := verify.NewPolicy(verify.PolicyFile{TrustedRoots: []string{p.TrustedRoot}, Publishers: []verify.PublisherRule{signer}}, request.Dir)
	if err != nil {
		return cosign.Policy{}, err
	}
	policy, err := cosign.NewPolicy(trust)
	policy.Source = p.source()
	return policy, err
}

func (p Provenance) source() cosign.Source {
	return cosign.Source{Repository: p.SourceRepository, Commit: p.SourceCommit}
}

// validate finds the slips that need no file to be read.
func (p Provenance) validate(request measure.Request) error {
	keyless := p.Identity != verify.IdentityRule{}
	switch {
	case p.Bundle == "":
		return errors.New(`"bundle" is missing: a file, or for an image the word referrers`)
	case p.TrustedRoot == "":
		return errors.New(`"trusted-root" is missing; ` + "`rvctl trust update --out DIR` fetches Sigstore's")
	case keyless == (p.Key != ""):
		return errors.New(`name the signer either by "key", or by "identity" and "issuer"`)
	case p.Bundle == viaReferrers && (request.Kind != "oci-image" || !oci.IsReference(request.Path)):
		return errors.New("only an oci-image in a registry or a layout folder has referrers; name the bundle's file")
	}
	if _, err := p.inputPath(request); err != nil {
		return err
	}
	return p.source().Validate()
}

// inputPath returns the path, as the request has it, of what the bundle is for.
func (p Provenance) inputPath(request measure.Request) (string, error) {
	kind, err := measure.Lookup(request.Kind)
	if err != nil {
		return "", err
	}
	main := strings.ToLower(kind.Operand) // snp's may be given as a flag
	name := cmp.Or(p.Input, main)
	isInput := slices.ContainsFunc(kind.Flags, func(f measure.Flag) bool { return f.Name == name && f.Type == measure.Input })
	switch {
	case name == main && request.Path != "":
		return request.Path, nil
	case isInput && len(request.Flags[name]) == 1:
		return request.Flags[name][0], nil
	}
	return "", fmt.Errorf("the artifact has no input file %q", name)
}

func (p Provenance) checkFile(ctx context.Context, request measure.Request) (file vouchedFile, err error) {
	policy, err := p.policy(request)
	if err != nil {
		return file, err
	}
	path, err := p.inputPath(request)
	if err != nil {
		return file, err
	}
	if request.Kind == "oci-image" {
		path = strings.TrimPrefix(path, "file://")
	}
	file.path = input.Within(request.Dir, path)
	if info, err := os.Stat(file.path); err != nil {
		return file, input.FileError(file.path, err)
	} else if !info.Mode().IsRegular() || path == "-" {
		return file, fmt.Errorf("%s is not a regular file, so no bundle can name its digest", file.path)
	}
	bundles, err := cosign.ReadFile(input.Within(request.Dir, p.Bundle))
	if err != nil {
		return file, err
	}
	if file.digests, err = cosign.HashFile(ctx, file.path, bundles); err != nil {
		return file, err
	}
	if _, err := policy.Verify(bundles, file.digests); err != nil {
		return file, fmt.Errorf("%s: %w", p.Bundle, err)
	}
	return file, nil
}

func (f vouchedFile) checkUnchanged(ctx context.Context, measurements map[string]manifest.Measurement) error {
	want := f.digests.String()
	for _, m := range measurements {
		if m.Kind == "binary" && m.Algorithm+":"+m.Value == want { // spares a second reading
			return nil
		}
	}
	now, err := cosign.HashFile(ctx, f.path, nil)
	if err == nil && now.String() != want {
		return fault.Refuse("artifact-mismatch", "%s changed after its provenance was checked", f.path)
	}
	return err
}

// checkImage returns the image's reference by digest, which a tag that moves cannot change.
func (p Provenance) checkImage(ctx context.Context, request measure.Request) (string, error) {
	policy, err := p.policy(request)
	if err != nil {
		return "", err
	}
	digest, err := oci.Resolve(ctx, input.LayoutWithin(request.Dir, request.Path))
	if err != nil {
		return "", err
	}
	pinned := request.Path
	if !strings.Contains(pinned[strings.LastIndexByte(pinned, '/'):], "@") {
		pinned += "@" + digest
	}
	image, err := cosign.ParseDigest(digest)
	if err != nil {
		return "", err
	}
	var bundles []*cosign.Bundle
	if p.Bundle == viaReferrers {
		bundles, err = attachedBundles(ctx, input.LayoutWithin(request.Dir, pinned))
	} else {
		bundles, err = cosign.ReadFile(input.Within(request.Dir, p.Bundle))
	}
	if err != nil {
		return "", err
	}
	if _, err := policy.Verify(bundles, image); err != nil {
		return "", fmt.Errorf("%s: %w", p.Bundle, err)
	}
	return pinned, nil
}

// attachedBundles passes over what is no bundle, unless nothing else is there.
func attachedBundles(ctx context.Context, image string) (bundles []*cosign.Bundle, malformed error) {
	documents, err := oci.Referrers(ctx, image, cosign.ArtifactType)
	if err != nil {
		return nil, err
	}
	for _, document := range documents {
		if b, err := cosign.Parse(document.Data); err != nil {
			malformed = fmt.Errorf("a referrer of %s: %w", image, err)
		} else {
			bundles = append(bundles, b)
		}
	}
	if len(bundles) > 0 {
		return bundles, nil
	}
	return nil, malformed
}
