package site

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

const (
	// notesLife is how long a sync goes by its notes. It then takes every release
	// again, which renews those that sign no expiry.
	notesLife = 90 * 24 * time.Hour
	// heardStep keeps a sync that runs every second from writing every second.
	heardStep = time.Minute
	// secondLook is how long to wait before an index that seems to be gone is asked for again.
	// A registry may answer 404 while it moves a tag.
	secondLook = 300 * time.Millisecond
)

// A Sync brings a store in line with repositories.
type Sync struct {
	Store  *store.Store
	Policy *verify.Policy
	// Repositories, if there are none, are those of the policy's publishers.
	Repositories []*oci.Repository
	Only         Filter
	DryRun       bool
	// AcceptNew is the admin's word that a location now holds another repository, or one with no index.
	AcceptNew bool
	// AllowRollback lets the store forget that a release supersedes, if the index no longer says so.
	AllowRollback bool
	// At is the time for validity checks. Zero means now.
	At time.Time
}

// Synced is how one repository's sync went. It may have changed the store even if it has an error.
type Synced struct {
	Location string
	// Repository is what the store knows of it now, or would, and nil if it has served no index.
	Repository *store.Repository
	Events     []store.Event
	Warnings   []string
	Err        error
}

// notes are what one sync from a location leaves for the next.
type notes struct {
	// Under sums up the policy and the filter, and Since is when the outcomes were first noted.
	Under    string             `json:"under"`
	Since    time.Time          `json:"since"`
	Outcomes map[string]outcome `json:"outcomes"`
	// Served sums up the tags and the index's manifest, if all went well, and Index is that index's payload.
	Served string `json:"served,omitempty"`
	Index  string `json:"index,omitempty"`
	// Unlisted are the tags that the index does not account for, and Dropped the warnings of revocations that it lacks.
	Unlisted []string `json:"unlisted,omitempty"`
	Dropped  []string `json:"dropped,omitempty"`
}

func sum(parts ...any) string { return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%q", parts))) }

// Targets returns the repositories to sync from, each once.
func (s *Sync) Targets() (targets []*oci.Repository, err error) {
	if s.Policy == nil {
		return nil, errors.New("there is no trust policy to sync by")
	}
	if targets = slices.Clone(s.Repositories); len(targets) == 0 {
		if targets, err = repositoriesOf(s.Policy); err != nil {
			return nil, err
		}
	}
	if len(targets) == 0 {
		return nil, errors.New("there is nothing to sync from; list a publisher's `repositories` in the trust policy")
	}
	slices.SortFunc(targets, func(a, b *oci.Repository) int { return cmp.Compare(a.String(), b.String()) })
	return slices.CompactFunc(targets, func(a, b *oci.Repository) bool { return a.String() == b.String() }), nil
}

func repositoriesOf(policy *verify.Policy) (all []*oci.Repository, err error) {
	for _, publisher := range policy.Publishers() {
		for _, name := range publisher.Rule().Repositories {
			r, err := oci.OpenRepository(name)
			if err != nil {
				return nil, err
			}
			all = append(all, r)
		}
	}
	return all, nil
}

// A syncer is one sync from one repository.
type syncer struct {
	*Sync
	*intake
	from *oci.Repository
	// source is what the store knows of the location, and last are its notes, as far as they still hold.
	source store.Source
	last   notes
}

// From syncs from one repository.
func (s *Sync) From(ctx context.Context, from *oci.Repository) Synced {
	y := &syncer{Sync: s, from: from, intake: &intake{policy: s.Policy, at: cmp.Or(s.At, time.Now())}}
	result := Synced{Location: from.String()}
	if result.Err = y.prepare(ctx); result.Err != nil {
		return result
	}
	im := &Import{Policy: s.Policy, Store: store.ImportOptions{DryRun: s.DryRun}, Warn: func(message string) { y.warn("%s", message) }}
	index := y.gather(ctx, im)
	if ctx.Err() != nil {
		result.Err = ctx.Err()
		return result
	}
	im.failure = input.FileError(result.Location, y.failure)
	imported, failure := im.Commit(ctx, s.Store)
	result.Events, result.Err = imported.Events, cmp.Or(failure, input.FileError(result.Location, cmp.Or(y.lingering(ctx), missing(y.outcomes))))
	result.Warnings = slices.Compact(slices.Sorted(slices.Values(append(y.warnings, y.dropped...))))

	if result.Repository = y.source.Repository; index != nil && failure == nil {
		x := index.Index()
		result.Repository = &store.Repository{ID: x.Repository, Publisher: y.publishers[0].String(), Sequence: x.Sequence, Issued: x.Issued, Expires: x.Expires}
	}
	result.Err = cmp.Or(result.Err, y.noteAttempt(ctx, failure == nil, result.Err))
	return result
}

func (y *syncer) prepare(ctx context.Context) error {
	sources, err := y.Store.Sources(ctx)
	if i := slices.IndexFunc(sources, func(s store.Source) bool { return s.Location == y.from.String() }); i >= 0 {
		y.source = sources[i]
	}
	under := sum(y.Policy.Digest(), y.Only)
	if input.JSON([]byte(y.source.Notes), &y.last) != nil || y.last.Under != under || y.at.Sub(y.last.Since).Abs() > notesLife || y.AcceptNew || y.AllowRollback {
		y.last = notes{Under: under, Since: y.at.UTC()}
	}
	for _, publisher := range y.Policy.Publishers() {
		if slices.Contains(publisher.Rule().Repositories, y.from.String()) {
			y.publishers = append(y.publishers, publisher)
		}
	}
	y.settled, y.wants = y.last.Outcomes, func(l manifest.ListedRelease) bool { return y.Only.takes(l.Release) }
	y.fetch = func(digest, _ string) ([]*manifest.Bundle, error) {
		document, err := y.from.Pull(ctx, digest)
		if err != nil {
			return nil, err
		}
		return manifest.ParseBundles(document.Data)
	}
	return err
}

// gather fills the import. It returns the index, if it had to read one.
func (y *syncer) gather(ctx context.Context, im *Import) (index *verify.Verified) {
	visit := store.Visit{Policy: y.Policy, Replaced: y.AcceptNew, Reset: y.AllowRollback}
	if y.source.Location != "" || y.publishers != nil { // a mistyped name leaves no record
		visit.Location = y.from.String()
	}
	tags, tagsErr := y.from.Tags(ctx)
	served, err := "", tagsErr
	if !verify.Retryable(tagsErr) { // an index will do where tags may not be listed
		served, err = y.findIndex(ctx)
	}
	next := notes{Under: y.last.Under, Since: y.last.Since, Served: sum(served, tags), Unlisted: slices.DeleteFunc(slices.Clone(tags), repository.IsIndexTag)}

	switch held := y.source.Repository; {
	case err != nil:
		y.fail(err)
	case served == "" && (held == nil || y.AcceptNew):
		y.fail(cmp.Or(tagsErr, y.takeTagged(ctx, next.Unlisted)))
		next.Unlisted = nil
	case served == "":
		y.fail(fault.Refuse("index-missing", "it has no index, and had number %d before; if that is meant, sync once with --accept-new-repository", held.Sequence))
	case held != nil && next.Served == y.last.Served && held.Payload == y.last.Index && y.at.Before(held.Expires):
		y.outcomes, y.dropped = maps.Clone(y.last.Outcomes), y.last.Dropped
		y.takeStrayRevocations(ctx, y.last.Unlisted)
		y.addTo(im, store.Visit{})
		return nil
	default:
		index = y.takeIndexed(ctx, served, &next)
	}
	y.takeStrayRevocations(ctx, next.Unlisted)

	failed := y.last
	failed.Served = ""
	im.notesOnFailure = marshalNotes(failed)
	if next.Outcomes, visit.Index, visit.Notes = maps.Clone(y.outcomes), index, im.notesOnFailure; y.failure == nil {
		for _, digest := range y.disputed { // the store may skip them now, and take them later
			delete(next.Outcomes, digest)
		}
		visit.Notes = marshalNotes(next)
	}
	if index != nil || y.failure == nil {
		visit.Location = y.from.String()
	}
	y.addTo(im, visit)
	return index
}

func marshalNotes(n notes) string {
	text, _ := json.Marshal(n, json.Deterministic(true), jsontext.AllowInvalidUTF8(true)) // notes that cannot be read are only made again
	return string(text)
}

// findIndex returns the digest of the index's manifest, or "" if there is none.
func (y *syncer) findIndex(ctx context.Context) (string, error) {
	digest, _, err := y.from.Describe(ctx, repository.IndexTag)
	if errors.Is(err, oci.ErrNotFound) && y.source.Repository != nil {
		time.Sleep(secondLook)
		digest, _, err = y.from.Describe(ctx, repository.IndexTag)
	}
	if errors.Is(err, oci.ErrNotFound) {
		return "", nil
	}
	return digest, asBadIndex(err)
}

func asBadIndex(err error) error {
	if errors.Is(err, oci.ErrAltered) || errors.Is(err, oci.ErrNotDocument) || errors.Is(err, oci.ErrNotFound) {
		return fault.Refuse("bad-index", "its index: %v", err)
	}
	return err
}

func (y *syncer) takeIndexed(ctx context.Context, digest string, next *notes) *verify.Verified {
	document, err := y.from.Pull(ctx, digest)
	if err != nil {
		y.fail(asBadIndex(err))
		return nil
	}
	v := y.openIndex(document.Data)
	if v == nil {
		return nil
	}
	index := v.Index()
	if y.AllowRollback {
		y.takeListed(v, nil)
	} else {
		y.takeListed(v, y.source.Repository)
	}
	for _, c := range y.Only {
		if !slices.ContainsFunc(index.Releases, func(l manifest.ListedRelease) bool { return c.takes(l.Release) }) {
			y.warn("it has no release that fits --only %s", c)
		}
	}
	next.Index, next.Dropped = v.Digest(), y.dropped
	if y.failure == nil { // else a listed revocation may yet be found by its tag
		listed := repository.ListedTags(index)
		next.Unlisted = slices.DeleteFunc(next.Unlisted, func(tag string) bool { return listed[tag] })
	}
	return v
}

// takeStrayRevocations looks past the index, for a revocation that is newer than it or that it fails to bring.
func (y *syncer) takeStrayRevocations(ctx context.Context, tags []string) {
	if verify.Retryable(y.failure) {
		tags = slices.DeleteFunc(slices.Clone(tags), func(tag string) bool { return repository.Revoked(tag) == "" })
	}
	found, err := repository.Revocations(ctx, y.from, tags, func(digest string) bool { return !y.isSettled(digest) && !y.isTaken(digest) })
	for _, tagged := range found {
		y.takeRevocations(tagged.Digest, tagged.Bundles)
	}
	if err != nil && y.failure == nil {
		y.warn("cannot look at every tag for a revocation that the index lacks: %v", err)
	}
}

// takeTagged serves a repository with no index, by reading every tag.
func (y *syncer) takeTagged(ctx context.Context, tags []string) error {
	if len(tags) == 0 {
		return errors.New("it holds nothing; check its name")
	}
	y.warn("it has no index, so nothing shows that its tags are all there is, and a withheld revocation would go unseen; its publisher makes one with `rvctl index`")
	found, err := repository.Scan(ctx, y.from, tags, func(digest, _ string) bool { return !y.isSettled(digest) })
	if fault.Status(err) == fault.StatusBadInput {
		err = fault.Refuse("withheld", "%v", err)
	}
	for _, publisher := range y.publishers {
		if publisher.Rule().RequireFresh {
			err = cmp.Or(err, fault.Refuse("index-missing", "it has no index, and the trust policy has requireFresh for %s", publisher))
		}
	}
	return fault.Worst(err, repository.Each(found, func(_ int, tagged repository.Tagged) error {
		y.settle(tagged.Digest, outcome{}, nil, nil)
		for _, b := range tagged.Bundles {
			switch e, err := repository.NewEntry(b); {
			case err != nil || e.Revokes == "" && !y.Only.takes(e.Release):
			case e.Revokes != "":
				y.takeRevocations(tagged.Digest, []*manifest.Bundle{b})
			case len(b.Entries()) == 0:
				y.warn("left out the tag %s, which has no log entry", tagged.Tag)
			default:
				y.takeRelease(manifest.ListedRelease{Release: e.Release, Payload: b.Digest(), Bundle: tagged.Digest}, y.check(b))
			}
		}
		return nil
	}))
}

// lingering finds a release that is live from before its signer left the policy. Only the admin may withdraw that.
func (y *syncer) lingering(ctx context.Context) error {
	var q store.Query
	for _, o := range y.outcomes {
		if o.Reason != "" {
			q.Payloads = append(q.Payloads, o.Payload)
		}
	}
	if len(q.Payloads) == 0 {
		return nil
	}
	live, err := y.Store.List(ctx, q)
	if i := slices.IndexFunc(live, func(r store.Record) bool { return r.Evidence.Insecure == "" && !trusts(y.Policy, r.Evidence) }); i >= 0 {
		return fault.Refuse("untrusted-signer", "%s is still live, though the trust policy no longer lists its signer; withdraw it with `rvctl values recheck --prune`", live[i].Evidence.Release())
	}
	return err
}

func (y *syncer) noteAttempt(ctx context.Context, heard bool, problem error) error {
	text := strings.TrimPrefix(textOf(problem), y.from.String()+": ")
	if y.DryRun || text == y.source.Problem && (!heard || time.Since(y.source.Heard).Abs() < heardStep) {
		return nil
	}
	return y.Store.NoteAttempt(ctx, y.from.String(), heard, text)
}
