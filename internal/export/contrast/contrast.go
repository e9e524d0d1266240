package contrast

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/export/guests"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/site"
)

// Options adjust a merge.
type Options struct {
	// At is the time at which expiry is judged.
	At time.Time
	// Exclusive also removes the entries that the store knows nothing of.
	Exclusive bool
}

// A Result is a merged manifest.
type Result struct {
	Manifest []byte
	// Used holds the values that went into it.
	Used []site.Value
	// Live counts the entries for live releases, Removed those that had to go, and
	// Foreign those that stay although the store knows nothing of them.
	Live, Removed, Foreign int
	Warnings               []string
}

func (r *Result) warn(format string, args ...any) {
	if warning := fmt.Sprintf(format, args...); !slices.Contains(r.Warnings, warning) {
		r.Warnings = append(r.Warnings, warning)
	}
}

// Merge returns the manifest with an entry for each live guest, and none for a withdrawn one.
func Merge(text []byte, values []site.Value, o Options) (*Result, error) {
	var manifest, references object
	if err := input.JSON(text, &manifest); err != nil {
		return nil, err
	}
	if err := manifest.read("ReferenceValues", &references); err != nil {
		return nil, err
	}
	result, hasEntries, hasValues := &Result{}, false, false
	for _, l := range lists {
		set, err := guests.Find(values, l.shape, o.At)
		if err != nil {
			return nil, err
		}
		m := merger{list: l, set: set, result: result}
		if err := m.read(references); err != nil {
			return nil, fmt.Errorf("ReferenceValues: %w", err)
		}
		if len(m.old) == 0 {
			continue // the deployment does not run on this hardware
		}
		hasEntries, hasValues = true, hasValues || len(set.Known[l.shape.Launch]) > 0
		merged, err := m.merge(o.Exclusive)
		if err != nil {
			return nil, err
		}
		references = references.with(l.name, merged)
	}
	switch {
	case !hasEntries:
		return nil, errors.New("there is no entry under ReferenceValues.snp or ReferenceValues.tdx to take the hosts' settings from; `contrast generate` writes one")
	case !hasValues:
		return nil, fault.Refuse("no-value", "the store has no SNP launch measurement or MRTD for the hardware in this manifest")
	}
	manifest, err := dropPolicies(manifest.with("ReferenceValues", references), values, o.At, result)
	if err != nil {
		return nil, err
	}
	result.Manifest, err = json.Marshal(manifest, jsontext.WithIndent("  "))
	result.Manifest = append(result.Manifest, '\n')
	return result, err
}

// A merger merges one list.
type merger struct {
	list
	set    *guests.Set
	result *Result

	old      []entry
	byLaunch map[string][]int // indexes in old
	merged   []entry
	seen     map[string]bool // the text of each merged entry
}

func (m *merger) read(references object) error {
	var objects []object
	if err := references.read(m.name, &objects); err != nil {
		return err
	}
	if len(objects) > guests.MaxEntries {
		return fmt.Errorf("%s has more entries than the limit of %d", m.name, guests.MaxEntries)
	}
	m.byLaunch, m.seen = map[string][]int{}, map[string]bool{}
	for i, o := range objects {
		entries, err := m.unfold(o, guests.MaxEntries-len(m.old))
		if err != nil {
			return fmt.Errorf("%s[%d]: %w", m.name, i, err)
		}
		for _, e := range entries {
			launch := e.digests[m.shape.Launch]
			m.old, m.byLaunch[launch] = append(m.old, e), append(m.byLaunch[launch], len(m.old))
		}
	}
	return nil
}

func (m *merger) merge(exclusive bool) ([]object, error) {
	m.result.Warnings = append(m.result.Warnings, m.set.Warnings...)
	m.result.Used = append(m.result.Used, m.set.Used()...)
	templates, kept := m.templates(), map[int]bool{}
	for _, g := range m.set.Guests {
		for _, launch := range g.Items[m.shape.Launch] {
			if err := m.place(g, launch, templates, kept); err != nil {
				return nil, err
			}
		}
	}
	m.result.Live += len(m.merged)

	var gone []entry
	for i, e := range m.old {
		switch blank := e.digests[m.shape.Launch] == ""; {
		case kept[i]:
		case blank || exclusive || m.isOurs(e):
			if gone = append(gone, e); !blank {
				m.result.Removed++
			}
		default:
			m.result.Foreign++
			if f := m.firstEmpty(e); f != "" {
				m.result.warn("an entry under %s has no %s, and gets one that cannot match", m.name, f)
			}
			m.add(e)
		}
	}
	m.keepSettings(gone)
	return m.fold(m.merged), nil
}

// keepSettings leaves an entry that cannot match where the last one for some hosts
// has gone. Contrast refuses an empty list, and the next release needs one to copy.
func (m *merger) keepSettings(gone []entry) {
	have := map[string]bool{}
	for _, e := range m.merged {
		have[m.settings(e)] = true
	}
	for _, e := range gone {
		if !have[m.settings(e)] {
			have[m.settings(e)] = true
			m.add(m.cleared(e).withDigest(m.shape.Launch, ""))
		}
	}
}

func (m *merger) add(e entry) {
	if text := string(encode(m.render(e))); !m.seen[text] {
		m.seen[text], m.merged = true, append(m.merged, e)
	}
}

func (m *merger) firstEmpty(e entry) guests.Field {
	if i := slices.IndexFunc(m.digests, func(f guests.Field) bool { return e.digests[f] == "" }); i >= 0 {
		return m.digests[i]
	}
	return ""
}

// isUnused reports a register that nothing extended, which belongs to no release in particular.
func isUnused(digest string) bool { return strings.Trim(digest, "0") == "" }

func (m *merger) isWithdrawn(f guests.Field, digest string) bool {
	live, known := m.set.Known[f][digest]
	return known && !live && !isUnused(digest)
}

func (m *merger) hasWithdrawn(e entry) bool {
	return slices.ContainsFunc(m.measured(), func(f guests.Field) bool { return m.isWithdrawn(f, e.digests[f]) })
}

// isOurs reports whether an entry has a withdrawn digest, or only digests from the store.
func (m *merger) isOurs(e entry) bool {
	hasOthers := slices.ContainsFunc(m.measured(), func(f guests.Field) bool {
		_, known := m.set.Known[f][e.digests[f]]
		return !known && (f == m.shape.Launch || len(m.set.Known[f]) > 0)
	})
	return !hasOthers || m.hasWithdrawn(e)
}

// cleared returns the entry without its withdrawn digests.
func (m *merger) cleared(e entry) entry {
	for _, f := range m.digests {
		if m.isWithdrawn(f, e.digests[f]) {
			e = e.withDigest(f, "")
		}
	}
	return e
}

// templates returns the distinct entries without the store's measurements, so
// that no copy joins the software of two releases.
func (m *merger) templates() (templates []entry) {
	seen := map[string]bool{}
	for _, e := range m.old {
		e = m.cleared(e).withDigest(m.shape.Launch, "")
		for _, f := range m.shape.Software {
			if m.set.Known[f][e.digests[f]] && !isUnused(e.digests[f]) {
				e = e.withDigest(f, "")
			}
		}
		if key := string(encode(m.render(e).without("CPUs"))); !seen[key] {
			seen[key], templates = true, append(templates, e)
		}
	}
	return templates
}

// place adds the entries for one launch measurement of a guest: those that the
// manifest has for it, or else a copy of each template for its product.
func (m *merger) place(g guests.Guest, launch guests.Item, templates []entry, kept map[int]bool) error {
	var bases []entry
	for _, i := range m.byLaunch[launch.Hex()] {
		if e := m.old[i]; m.isOf(e, g) && !m.hasWithdrawn(e) {
			kept[i], bases = true, append(bases, m.cleared(e))
		}
	}
	if len(bases) == 0 {
		for _, e := range templates {
			if launch.Product() == "" || e.product == "" || strings.EqualFold(e.product, launch.Product()) {
				bases = append(bases, e.forLaunch(launch).withDigest(m.shape.Launch, launch.Hex()))
			}
		}
	}
	if len(bases) == 0 {
		m.result.warn("left out the measurements of %s for %s, because the manifest has no entry for that product", g.Release, launch.Product())
	}
	entries, err := m.fill(bases, g)
	var lacks guests.Field
	placed := false
	for _, e := range entries {
		if f := m.firstEmpty(e); f != "" {
			lacks = cmp.Or(lacks, f)
			continue
		}
		placed = true
		m.add(e)
	}
	if lacks != "" && !placed {
		m.result.warn("left out %s, because neither it nor the manifest has a live %s", g.Release, lacks)
	}
	if len(m.merged) > guests.MaxEntries {
		return guests.ErrTooMany
	}
	return err
}

// isOf reports whether an entry's software is the guest's, as far as the guest says.
func (m *merger) isOf(e entry, g guests.Guest) bool {
	return !slices.ContainsFunc(m.shape.Software, func(f guests.Field) bool {
		return len(g.Items[f]) > 0 && !slices.ContainsFunc(g.Items[f], func(item guests.Item) bool { return item.Hex() == e.digests[f] })
	})
}

// fill returns the entries with each combination of the guest's other values.
func (m *merger) fill(entries []entry, g guests.Guest) ([]entry, error) {
	for _, f := range slices.Concat(m.shape.Software, m.shape.Platform) {
		digests := map[string]bool{}
		for _, item := range g.Items[f] {
			digests[item.Hex()] = true
		}
		var filled []entry
		switch lowest, given := g.Lowest(f); {
		case !given:
			continue
		case !slices.Contains(m.digests, f):
			for _, e := range entries {
				filled = append(filled, e.raiseTCB(f, lowest))
			}
		case len(entries)*len(digests) > guests.MaxEntries:
			return nil, guests.ErrTooMany
		default:
			for _, e := range entries {
				for _, digest := range slices.Sorted(maps.Keys(digests)) {
					filled = append(filled, e.withDigest(f, digest))
				}
			}
		}
		entries = filled
	}
	return entries, nil
}
