package repository

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/versions"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
)

// defaultLife is how long an index lasts, unless its publisher says otherwise.
const defaultLife = 30 * 24 * time.Hour

const (
	// A claim is the payload of an index that is about to be signed. A dropped one holds no one up.
	claimArtifact   = indexArtifact + ".claim"
	droppedArtifact = indexArtifact + ".dropped"

	tagPatience  = 10 * time.Second // for a registry to list a tag, or to take a dropped claim
	maxWait      = 15 * time.Minute
	maxClaims    = 100 // of one job
	pollInterval = 200 * time.Millisecond
)

// firstPatience is how long a job waits for another's claim before it takes that job for dead. Tests shorten it.
var firstPatience = 10 * time.Second

// A Publisher adds to one repository. It serves one goroutine.
//
// Registries have no compare-and-swap, so jobs take turns by tags. A job claims the next
// number under a tag of its own and then lists the tags, so of two jobs with one number at
// least one sees the other and drops its claim. A job has finished when an index lists its
// entry and no claim above that index is open: every later job then builds on it. Timing
// decides only how long that takes.
type Publisher struct {
	Repository *oci.Repository
	// Sign returns an index signed and logged.
	Sign func(context.Context, *manifest.Bundle) (*manifest.Bundle, error)
	// Vouch says why a bundle in the repository is not known to be the publisher's, or returns nil.
	Vouch func(*manifest.Bundle) error
	// Strict builds only on an index that Vouch takes. Otherwise another's gets a warning.
	Strict bool
	// Rebuild is Strict that does without an earlier index. It drops the releases that are gone, and lets revoked ones supersede nothing.
	Rebuild bool
	Warn    func(message string)
	// CheckBase, if set, sees the last index once it is the job's turn, before any bundle is pushed.
	CheckBase func(context.Context, oci.Document) error

	indexes map[string]*signedIndex // by the digest of their manifests
	warned  []string
}

// Published is the index that a repository serves, and the digest of the entry's manifest.
type Published struct {
	Index  *manifest.Index
	Digest string
}

func (p *Publisher) warn(format string, args ...any) {
	if message := fmt.Sprintf(format, args...); !slices.Contains(p.warned, message) {
		p.warned = append(p.warned, message)
		p.Warn(message)
	}
}

// Check reports what would stop an entry from being published. It writes nothing.
func (p *Publisher) Check(ctx context.Context, e Entry) error {
	v, err := p.look(ctx)
	if err != nil {
		return err
	}
	d := newDraft(v.base)
	if _, err := d.place(ctx, p.Repository, e); err != nil || e.Revokes != "" {
		return err
	}
	if slices.Contains(v.tags, RevocationTag(e.Bundle.Digest())) {
		p.warn("%s has a revocation of this release, so no site will take it; use a new version", p.Repository)
	}
	for _, l := range d.Releases {
		if l.Supersedes && l.Release.ID == e.Release.ID && versions.Compare(e.Release.Version, l.Release.Version) < 0 {
			p.warn("%s has superseded this version, so no site will take it", l.Release)
			break
		}
	}
	return nil
}

// Publish pushes an entry, and the next index unless the last lists it already.
func (p *Publisher) Publish(ctx context.Context, e Entry) (Published, error) {
	if e.Revokes != "" { // sites look for its tag, so it need not wait for an index, or depend on one
		if _, _, err := p.Repository.Describe(ctx, e.Tag()); IsAbsent(err) {
			document, err := join([]*manifest.Bundle{e.Bundle})
			if err == nil {
				_, err = p.Repository.Push(ctx, e.Tag(), document)
			}
			if err != nil {
				return Published{}, err
			}
		}
	}
	return p.run(ctx, &job{entries: []Entry{e}})
}

// Renew publishes the next index, which expires at a time.
func (p *Publisher) Renew(ctx context.Context, expires time.Time) (Published, error) {
	return p.run(ctx, &job{expires: expires, mustSign: true})
}

// A job is one call on its way.
type job struct {
	entries  []Entry
	expires  time.Time
	mustSign bool
	// strays are the publisher's bundles that the index lacks, and gone the listed manifests that the repository lacks.
	strays []Entry
	gone   map[string]bool

	// signed is the digest of the last index that the job signed.
	signed string
	claims int
	// waitingFor is what has held the job up since a time.
	waitingFor string
	since      time.Time
	patience   time.Duration
}

func (p *Publisher) run(ctx context.Context, j *job) (result Published, err error) {
	v, err := p.look(ctx)
	if err != nil {
		return result, err
	}
	if j.mustSign && len(v.tags) == 0 {
		p.warn("%s held nothing, so its first index lists nothing; check the name", p.Repository)
	}
	if err := p.takeStock(ctx, j, v); err != nil {
		return result, err
	}
	j.patience = firstPatience
	for deadline := time.Now().Add(maxWait); time.Now().Before(deadline) && j.claims < maxClaims; {
		if result, err = p.step(ctx, j, v); err != nil || result.Index != nil {
			return result, err
		}
		if v, err = p.look(ctx); err != nil {
			return result, err
		}
	}
	return result, fault.Unfinished(fmt.Errorf("other jobs keep publishing to %s, or it lists its tags late", p.Repository))
}

// step does the one thing that a view calls for. It returns an index once the job has finished.
func (p *Publisher) step(ctx context.Context, j *job, v *view) (result Published, err error) {
	behind := v.base != nil && v.served != v.base.digest && !v.base.document.HasDigest(v.served)
	serve := func() error {
		_, err := p.Repository.Push(ctx, IndexTag, v.base.document)
		return err
	}
	if behind && v.base.digest == j.signed {
		return result, serve()
	}
	// Whoever signed the base is about to serve it, unless a stranger's index is in its place.
	if aboutTo := behind && cmp.Or(p.indexes[v.served], v.base).refusal == nil; (aboutTo || len(v.claims) > 0) && j.waits(v) {
		return result, pause(ctx)
	}

	d := newDraft(v.base)
	if p.Rebuild && j.mustSign {
		d.dropStale(j.gone, p.warn)
	}
	for _, e := range j.entries {
		if result.Digest, err = d.place(ctx, p.Repository, e); err != nil {
			return result, err
		}
	}
	for _, e := range j.strays {
		if _, err := d.place(ctx, p.Repository, e); fault.Reason(err) != "" {
			p.warn("the index leaves out %s: %v", e.Release, err)
		} else if err != nil {
			return result, err
		}
	}
	switch {
	case d.changed || j.mustSign || len(v.claims) > 0 || j.signed == "" && !time.Now().Before(v.base.Expires):
		return result, p.advance(ctx, j, v, d)
	case behind:
		return result, serve()
	}
	result.Index = v.base.Index
	return result, nil
}

// waits reports whether another job may still be at work. Each that is given up on doubles the patience, for slow logs.
func (j *job) waits(v *view) bool {
	if what := v.baseDigest() + strings.Join(v.claims, " "); what != j.waitingFor {
		j.waitingFor, j.since = what, time.Now()
	}
	if time.Since(j.since) < j.patience {
		return true
	}
	j.patience, j.since = 2*j.patience, time.Time{}
	return false
}

func pause(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(mathrand.N(2 * pollInterval)):
		return nil
	}
}

func randomHex(size int) string {
	random := make([]byte, size)
	_, _ = rand.Read(random) // which never fails
	return hex.EncodeToString(random)
}

// advance claims the next number and, if no one else has, signs the draft. The claim holds the
// payload, so that an auditor can explain its log entry even if the job dies after logging.
func (p *Publisher) advance(ctx context.Context, j *job, v *view, d *draft) (err error) {
	d.Repository, d.Sequence, d.Issued = cmp.Or(d.Repository, v.id, randomHex(16)), v.next, time.Now().UTC().Truncate(time.Second)
	d.Expires = cmp.Or(j.expires, d.Issued.Add(defaultLife)).UTC().Add(time.Second - 1).Truncate(time.Second)
	payload, err := d.Marshal()
	if err != nil {
		return err
	}
	tag, claim := fmt.Sprintf("index-%d-%s", d.Sequence, randomHex(4)), oci.Document{ArtifactType: claimArtifact, MediaType: manifest.IndexType, Data: payload}
	j.claims++
	if _, err := p.Repository.Push(ctx, tag, claim); err != nil {
		return err
	}
	won, err := p.wins(ctx, tag, v)
	var signed oci.Document
	if won && v.base != nil && p.CheckBase != nil {
		err = p.CheckBase(ctx, v.base.document)
	}
	if won && err == nil {
		signed, err = p.sign(ctx, d, tag, &claim)
	}
	if !won || err != nil {
		claim.ArtifactType = droppedArtifact
		dropping, cancel := context.WithTimeout(context.WithoutCancel(ctx), tagPatience)
		defer cancel()
		_, dropErr := p.Repository.Push(dropping, tag, claim)
		return cmp.Or(err, dropErr, pause(ctx))
	}
	if v.base != nil && v.base.doubt != nil {
		p.warn("index %d was not verified, and this one repeats what it lists: %v; name the publisher's signers with --trust or --key, so that a registry cannot have a forged one signed",
			v.base.Sequence, v.base.doubt)
	}
	j.mustSign = false
	j.signed, err = p.Repository.Push(ctx, tag, signed)
	return err
}

// wins reports whether a claim is the only open one from its number up, and its base still the newest.
func (p *Publisher) wins(ctx context.Context, tag string, before *view) (bool, error) {
	for start := time.Now(); time.Since(start) < tagPatience; {
		now, err := p.look(ctx)
		if err != nil {
			return false, err
		}
		if slices.Contains(now.tags, tag) {
			rival := func(other string) bool { return other != tag && numberOf(other) >= numberOf(tag) }
			return now.baseDigest() == before.baseDigest() && !slices.ContainsFunc(now.claims, rival), nil
		}
		if err := pause(ctx); err != nil {
			return false, err
		}
	}
	return false, fault.Unfinished(fmt.Errorf("%s does not list the tag %s, which was just pushed", p.Repository, tag))
}

// sign pushes the bundles first, so that a revocation is found even if no index follows.
func (p *Publisher) sign(ctx context.Context, d *draft, tag string, claim *oci.Document) (oci.Document, error) {
	if err := p.pushBundles(ctx, d, tag, claim); err != nil {
		return oci.Document{}, err
	}
	signed, err := p.Sign(ctx, &manifest.Bundle{PayloadType: manifest.IndexType, Payload: claim.Data})
	if err != nil {
		return oci.Document{}, fmt.Errorf("the index: %w", err)
	}
	file, err := signed.MarshalSigstore(signed.Signatures[0]) // half the size of our own shape
	return Document(manifest.IndexType, file), err
}
