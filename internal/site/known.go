package site

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/verify"
)

// KnownIn returns what a repository owns up to, for an audit of its signers: what its index lists, and
// its indexes so far. A release under a tag that no site reads must not explain a log entry.
func KnownIn(ctx context.Context, r *oci.Repository, policy *verify.Policy, warn func(string)) (known []audit.Document, err error) {
	tags, err := r.Tags(ctx)
	if err != nil {
		return nil, err
	}
	listed, err := listedIn(ctx, r, policy, tags)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", r, err)
	}
	if len(tags) == 0 { // a layout may hold one document and no tag
		tags = []string{"latest"}
	} else if listed == nil && len(tags) > 1 {
		warn(fmt.Sprintf("%s has no index, so whatever lies under its tags counts as known", r))
	}
	found, err := repository.Scan(ctx, r, tags, repository.Anything)
	for _, tagged := range found {
		for _, b := range tagged.Bundles {
			if e, _ := repository.NewEntry(b); listed != nil && b.PayloadType != manifest.IndexType && !listed[listing{cmp.Or(e.Revokes, b.Digest()), e.Revokes != ""}] {
				continue
			}
			data, marshalErr := b.Marshal() // whole, since the log must agree with the checkpoints in it
			known, err = append(known, audit.Document{Name: r.String() + ":" + tagged.Tag, Data: data}), cmp.Or(err, marshalErr)
		}
	}
	if err == nil && len(known) == 0 {
		err = fmt.Errorf("%s holds no bundle; check its name", r)
	}
	return known, err
}

type listing struct {
	payload string
	revoked bool
}

// listedIn returns nil for a repository that has no index.
func listedIn(ctx context.Context, r *oci.Repository, policy *verify.Policy, tags []string) (map[listing]bool, error) {
	if !slices.Contains(tags, repository.IndexTag) {
		return nil, nil
	}
	document, err := r.Pull(ctx, repository.IndexTag)
	if err != nil {
		return nil, asBadIndex(err)
	}
	in := &intake{policy: policy, at: time.Now()}
	v := in.openIndex(document.Data)
	if v == nil {
		return nil, in.failure
	}
	listed := map[listing]bool{}
	for _, l := range v.Index().Releases {
		listed[listing{l.Payload, false}] = true
	}
	for _, l := range v.Index().Revocations {
		listed[listing{l.Revokes, true}] = true
	}
	return listed, nil
}
