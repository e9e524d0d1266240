package site

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/rim"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// DefaultNotice is how long before its expiry a value needs attention.
const DefaultNotice = 30 * 24 * time.Hour

// A Status is a site at one glance.
type Status struct {
	Time time.Time `json:"time"`
	// Attention is empty if all is well.
	Attention   []Attention        `json:"attention"`
	Releases    []ReleaseStatus    `json:"releases"`
	Floors      []FloorStatus      `json:"floors"`
	Revocations []RevocationStatus `json:"revocations"`
	Sources     []SourceStatus     `json:"sources"`
	Audits      []LastAudit        `json:"audits"`
}

// An Attention is one thing that someone should act on. Reason is a stable word.
type Attention struct {
	Reason string `json:"reason"`
	Detail string `json:"detail"`
}

// A ReleaseStatus is one version of a release. It is live if any of its values is.
type ReleaseStatus struct {
	Release   manifest.Release `json:"release,omitzero"`
	Payload   string           `json:"payload"`
	Publisher string           `json:"publisher,omitempty"`
	Insecure  verify.Insecure  `json:"insecure,omitempty"`
	State     store.State      `json:"state"`
	// Values counts those in that state, and Expires is when the first of them stops being live.
	Values  int       `json:"values"`
	Expires time.Time `json:"expires"`
}

// A FloorStatus is the lowest version of a release id that the store admits.
type FloorStatus struct {
	Release   manifest.Release `json:"release"`
	Publisher string           `json:"publisher"`
	// SetBy is "refresh" or "index".
	SetBy string `json:"setBy"`
}

// A RevocationStatus says what was revoked and why.
type RevocationStatus struct {
	Release   manifest.Release `json:"release,omitzero"`
	Revokes   string           `json:"revokes"`
	Publisher string           `json:"publisher"`
	Reason    string           `json:"reason"`
}

// A SourceStatus is a repository, or the packs, and when the store last heard from there.
type SourceStatus struct {
	Location  string       `json:"location"`
	Publisher string       `json:"publisher,omitempty"`
	Heard     time.Time    `json:"heard,omitzero"`
	Index     *IndexStatus `json:"index,omitzero"`
	// Made is when the last pack says that it was made.
	Made    time.Time `json:"made,omitzero"`
	Problem string    `json:"problem,omitempty"`
}

// An IndexStatus is the last index of a repository.
type IndexStatus struct {
	Repository string    `json:"repository"`
	Sequence   int64     `json:"sequence"`
	Issued     time.Time `json:"issued"`
	Expires    time.Time `json:"expires"`
}

// IndexOf returns nil for nil.
func IndexOf(r *store.Repository) *IndexStatus {
	if r == nil {
		return nil
	}
	return &IndexStatus{r.ID, r.Sequence, r.Issued, r.Expires}
}

// StatusOptions say what a status looks at besides the store.
type StatusOptions struct {
	// Policy, if set, has repositories that the store should have heard from.
	Policy *verify.Policy
	// AuditDir, if set, is where [NoteAudit] was told to write.
	AuditDir string
	Notice   time.Duration
	// At is the time at which expiry is judged. Zero means now.
	At time.Time
}

// ReadStatus contacts nothing but the store.
func ReadStatus(ctx context.Context, s *store.Store, o StatusOptions) (*Status, error) {
	status := &Status{Time: cmp.Or(o.At, time.Now()).UTC(), Audits: lastAudits(o.AuditDir)}
	records, recordsErr := s.List(ctx, store.Query{All: true, At: status.Time})
	sources, sourcesErr := s.Sources(ctx)
	floors, floorsErr := s.Floors(ctx)
	revocations, revocationsErr := s.Revocations(ctx)
	if err := cmp.Or(recordsErr, sourcesErr, floorsErr, revocationsErr); err != nil {
		return nil, err
	}
	status.addSources(sources, o.Policy)
	status.addReleases(records)
	status.addFloors(floors)
	status.addRevocations(revocations)
	status.judgeValues(records, o.Notice)
	for _, last := range status.Audits {
		if last.Result != audit.Pass {
			status.note("audit", "the last %s did not pass: %s; if you no longer run it, delete %s", last.name(), last.Problem, last.path)
		}
	}
	status.Time = status.Time.Truncate(time.Second)
	return status, nil
}

func (s *Status) note(reason, format string, args ...any) {
	if a := (Attention{reason, printable.Line(fmt.Sprintf(format, args...))}); !slices.Contains(s.Attention, a) {
		s.Attention = append(s.Attention, a)
	}
}

func (s *Status) addSources(sources []store.Source, policy *verify.Policy) {
	for _, source := range sources {
		row := SourceStatus{Location: source.Location, Heard: source.Heard.Truncate(time.Second), Index: IndexOf(source.Repository), Problem: source.Problem}
		if source.Location == PackLocation {
			row.Made, _ = input.Time(source.Notes)
		}
		if r := source.Repository; r != nil {
			row.Publisher = r.Publisher
			switch left := r.Expires.Sub(s.Time); {
			case left <= 0:
				s.note("index-expired", "index %d of %s expired at %s, so a later revocation may be hidden", r.Sequence, r.Publisher, printable.Time(r.Expires))
			case left < r.Expires.Sub(r.Issued)/4:
				s.note("index-expiring", "index %d of %s expires at %s, and no newer one has come", r.Sequence, r.Publisher, printable.Time(r.Expires))
			}
		}
		if s.Sources = append(s.Sources, row); row.Problem != "" {
			s.note("source", "%s: %s", row.Location, row.Problem)
		}
	}
	if policy == nil {
		return
	}
	for _, publisher := range policy.Publishers() {
		for _, location := range publisher.Rule().Repositories {
			// A site behind an air gap, or on a mirror, may share the policy of one that is not.
			known := func(row SourceStatus) bool {
				return row.Location == location || row.Publisher == publisher.String() && !slices.Contains(publisher.Rule().Repositories, row.Location)
			}
			if !slices.ContainsFunc(s.Sources, known) {
				s.Sources = append(s.Sources, SourceStatus{Location: location, Publisher: publisher.String()})
				s.note("source", "%s was never synced; run `rvctl sync`", location)
			}
		}
	}
}

func (s *Status) addReleases(records []store.Record) {
	type key struct {
		payload, id string
		publisher   int64
	}
	byKey, evidence := map[key]*ReleaseStatus{}, map[key]*store.Evidence{}
	for _, r := range records {
		e, state := r.Evidence, r.State
		if r.ReleaseRevoked && state != store.Live && state != store.Deleted {
			state = store.Revoked
		}
		k := key{e.Payload, e.ReleaseID, e.PublisherID}
		if have := byKey[k]; have == nil || have.State != state && (state == store.Live || have.State == store.Deleted) {
			byKey[k], evidence[k] = &ReleaseStatus{manifest.Release{ID: e.ReleaseID, Version: e.Version}, e.Payload, e.Publisher, e.Insecure, state, 0, r.LiveUntil()}, e
		}
		if release := byKey[k]; release.State == state {
			if release.Values++; r.LiveUntil().Before(release.Expires) {
				release.Expires = r.LiveUntil()
			}
		}
	}
	for _, k := range slices.SortedFunc(maps.Keys(byKey), func(a, b key) int {
		return cmp.Or(CompareReleases(evidence[a], evidence[b]), cmp.Compare(a.publisher, b.publisher))
	}) {
		s.Releases = append(s.Releases, *byKey[k])
	}
}

func (s *Status) addFloors(floors []store.Floor) {
	for _, f := range floors {
		setBy := map[bool]string{true: "index", false: "refresh"}[f.ByIndex]
		s.Floors = append(s.Floors, FloorStatus{manifest.Release{ID: f.ReleaseID, Version: f.Version}, f.Publisher, setBy})
	}
}

func (s *Status) addRevocations(revocations []store.Revocation) {
	seen := map[RevocationStatus]bool{}
	for _, r := range revocations {
		row := RevocationStatus{manifest.Release{ID: r.Evidence.ReleaseID, Version: r.Evidence.Version}, r.Revokes, r.Evidence.Publisher, r.Reason}
		if !seen[row] {
			seen[row], s.Revocations = true, append(s.Revocations, row)
		}
	}
}

func (s *Status) judgeValues(records []store.Record, notice time.Duration) {
	if !slices.ContainsFunc(records, func(r store.Record) bool { return r.State != store.Deleted }) {
		s.note("no-value", "the store has no values; run `rvctl sync` or `rvctl import`")
	}
	if dead := DeadNames(records); len(dead) > 0 {
		s.note("no-value", "nothing is live under %s; bring a newer release, or drop each with `rvctl values delete`", printable.SomeOf(dead))
	}
	for _, lockout := range lockouts(records) {
		s.note("lockout", "%s", lockout)
	}
	var soon, lapsed []string
	for _, r := range ExpiringBy(slices.Clone(records), s.Time.Add(notice)) {
		switch {
		case r.State == store.Live:
			soon = append(soon, r.Evidence.Release()+" on "+r.Expires.Format(time.DateOnly))
		case s.Time.Before(r.Expires):
			s.note("not-fresh", "the values of %s are not live, because it has requireFresh and the store has no fresh index of it", r.Evidence.Publisher)
		default:
			lapsed = append(lapsed, r.Evidence.Release())
		}
	}
	if len(soon) > 0 {
		s.note("expiring", "about to expire: %s", printable.SomeOf(slices.Compact(slices.Sorted(slices.Values(soon)))))
	}
	if len(lapsed) > 0 {
		s.note("expired", "expired, with nothing in its place: %s", printable.SomeOf(slices.Compact(slices.Sorted(slices.Values(lapsed)))))
	}
}

// DeadNames returns the names that policies still see, and under which nothing can match.
// It leaves out the parts of RIMs: each issue has its own, so no newer release could revive them.
func DeadNames(records []store.Record) []string {
	isDead := map[string]bool{}
	for _, r := range records {
		if dead, seen := isDead[r.Name]; r.State != store.Deleted && rim.IssueOfName(r.Name) == "" {
			isDead[r.Name] = r.State != store.Live && (dead || !seen)
		}
	}
	maps.DeleteFunc(isDead, func(_ string, dead bool) bool { return !dead })
	return slices.Sorted(maps.Keys(isDead))
}
