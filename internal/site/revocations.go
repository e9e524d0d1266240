package site

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// maxOtherTags bounds the tags, besides those made for revocations, at which an import looks for one.
const maxOtherTags = 2000

// lookForRevocations takes those that lie in the repositories of the sources. Otherwise a job
// that imports one tag every week would renew a release that was revoked beside it.
func (im *Import) lookForRevocations(ctx context.Context, sources []string) error {
	repositories, read := map[string]*oci.Repository{}, map[[2]string]bool{}
	for _, source := range sources {
		if !oci.IsReference(source) || im.Policy == nil {
			continue
		}
		if r, err := oci.RepositoryOf(source); err == nil { // reading the source will report it
			repositories[r.String()], read[[2]string{r.String(), source[strings.LastIndexByte(source, ':')+1:]}] = r, true
		}
	}
	for _, name := range slices.Sorted(maps.Keys(repositories)) {
		err := im.lookIn(ctx, repositories[name], func(tag string) bool { return read[[2]string{name, tag}] })
		if verify.Retryable(err) || fault.IsLasting(err) {
			return fmt.Errorf("cannot look for revocations: %w", err)
		} else if err != nil && !repository.IsAbsent(err) {
			im.unlooked = append(im.unlooked, fmt.Sprintf("a revocation in %s may have been missed: %v", name, err))
		}
	}
	return nil
}

func (im *Import) lookIn(ctx context.Context, r *oci.Repository, isRead func(tag string) bool) error {
	tags, err := r.Tags(ctx)
	if err != nil {
		return err
	}
	listed, others := repository.TagsInIndex(ctx, r, tags), 0
	tags = slices.DeleteFunc(tags, func(tag string) bool {
		if repository.Revoked(tag) != "" {
			return isRead(tag)
		}
		if isRead(tag) || repository.IsIndexTag(tag) || listed[tag] {
			return true
		}
		others++
		return others > maxOtherTags
	})
	found, err := repository.Revocations(ctx, r, tags, func(string) bool { return true })
	for _, tagged := range found {
		for _, b := range tagged.Bundles {
			if selection, err := selectRevocation(im.Policy, b, im.Options.At); err != nil {
				im.warn("%s: %v", r, err)
			} else {
				im.revocations = append(im.revocations, store.Change{Selection: selection, Label: r.String()})
			}
		}
	}
	if err == nil && others > maxOtherTags {
		return fmt.Errorf("it has more than the limit of %d tags to look at", maxOtherTags)
	}
	return err
}
