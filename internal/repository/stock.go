package repository

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/manifest"
)

// takeStock compares the index with the tags. The job that renews an index, or makes the
// first, looks at all of them. Any other looks only for a revocation that the index lacks.
func (p *Publisher) takeStock(ctx context.Context, j *job, v *view) error {
	index, all := &newDraft(v.base).Index, j.mustSign || v.base == nil
	listedTags, listed := ListedTags(index), map[string]bool{}
	for _, l := range index.Releases {
		listed[l.Bundle] = true
	}
	for _, l := range index.Revocations {
		listed[l.Bundle] = true
	}
	tags := slices.DeleteFunc(slices.Clone(v.tags), func(tag string) bool { return IsIndexTag(tag) || !all && (listedTags[tag] || Revoked(tag) == "") })
	var tagged sync.Map
	found, err := Scan(ctx, p.Repository, tags, func(digest, _ string) bool {
		tagged.Store(digest, true)
		return !listed[digest]
	})
	if fault.Status(err) == fault.StatusUnfinished || fault.IsLasting(err) {
		return err
	} else if err != nil {
		p.warn("the index leaves out what cannot be read: %v", err)
	}
	for _, at := range found {
		for _, b := range at.Bundles {
			e, err := NewEntry(b)
			if err != nil || listedTags[e.Tag()] && at.Tag != e.Tag() || len(b.Entries()) == 0 {
				continue
			}
			if err := p.Vouch(b); err == nil {
				j.strays = append(j.strays, e)
			} else if !listedTags[e.Tag()] {
				p.warn("the index leaves out the tag %s: %v; if it is the publisher's, name its signer with --trust or --key", at.Tag, err)
			}
		}
	}
	if !all {
		return nil
	}
	maps.DeleteFunc(listed, func(digest string, _ bool) bool {
		_, isTagged := tagged.Load(digest)
		return isTagged
	})
	return p.findGone(ctx, j, index, slices.Sorted(maps.Keys(listed)))
}

// findGone looks for the listed manifests that have no tag. It drops none by itself, or a registry could withhold a release for good.
func (p *Publisher) findGone(ctx context.Context, j *job, index *manifest.Index, untagged []string) error {
	j.gone = map[string]bool{}
	for _, digest := range untagged {
		_, _, err := p.Repository.Describe(ctx, digest)
		if j.gone[digest] = IsAbsent(err); unlessAbsent(err) != nil {
			return err
		}
	}
	for _, l := range index.Releases {
		if j.gone[l.Bundle] && !p.Rebuild {
			p.warn("the index lists %s, which is gone, so a site that needs it takes no release; push it again, or run `rvctl index --rebuild`", cmp.Or(l.Release.String(), l.Payload))
		}
	}
	for _, l := range index.Revocations {
		if j.gone[l.Bundle] {
			p.warn("the index lists a revocation of %s, which is gone, so a new site takes no release; revoke that again", l.Revokes)
		}
	}
	return nil
}

// dropStale takes out the releases that are gone, and lets revoked ones supersede nothing.
// Revocations always stay.
func (d *draft) dropStale(gone map[string]bool, warn func(string, ...any)) {
	revoked := map[string]string{}
	for _, l := range d.Revocations {
		revoked[l.Revokes] = l.Bundle
	}
	for i, l := range d.Releases {
		if gone[l.Bundle] {
			warn("the index no longer lists %s, which is gone", cmp.Or(l.Release.String(), l.Payload))
		} else if l.Supersedes && revoked[l.Payload] != "" {
			d.Releases[i].Supersedes = false
			warn("%s is revoked and no longer supersedes, so a new site takes the versions below it", l.Release)
		}
	}
	d.Releases = slices.DeleteFunc(d.Releases, func(l manifest.ListedRelease) bool { return gone[l.Bundle] })
}
