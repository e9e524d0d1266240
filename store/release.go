package store

import (
	"cmp"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/format/versions"
	"github.com/rvctl/rvctl/manifest"
)

// unsignedLifeMonths is how long a value lasts when its release signs no expiry, as in Trustee.
const unsignedLifeMonths = 12

// renewalStep is the least by which an import moves that expiry. An hourly job would
// otherwise add a row of history for each value, every hour.
const renewalStep = 21 * 24 * time.Hour

// expiry returns when a value of a release ends, if it is imported at a time.
func expiry(release manifest.Release, imported time.Time) time.Time {
	return cmp.Or(release.Expires, imported.Truncate(time.Second).AddDate(0, unsignedLifeMonths, 0)).UTC().Truncate(time.Microsecond)
}

func (c claim) cause() string {
	if c.Refresh {
		return "refresh"
	}
	return "add"
}

// release stores the values of a claim that has passed its checks.
func (im *importer) release(c claim) error {
	names, byName := groupByName(c.Selection.Values())
	for _, name := range names {
		if err := im.put(c, byName[name]); err != nil {
			return err
		}
	}
	if !c.Refresh {
		return nil
	}
	byVersion := c.Selection.Whole() && c.evidence.Version != ""
	if byVersion {
		others, err := im.records(`WHERE release_id = $1 AND withdrawn = ''`, c.evidence.ReleaseID)
		if err != nil {
			return err
		}
		if err := im.replace(c, others, func(r Record) bool { return r.payload == c.evidence.Payload }); err != nil {
			return err
		}
	}
	// Other releases may share a name, but what has no version can only be replaced by name.
	underName := `WHERE name = $1 AND withdrawn = ''`
	if byVersion {
		underName += ` AND version_key = ''`
	}
	for _, name := range names {
		others, err := im.records(underName, name)
		if err != nil {
			return err
		}
		wanted := map[string]bool{}
		for _, value := range byName[name] {
			wanted[value.JSON] = true
		}
		if err := im.replace(c, others, func(r Record) bool { return r.payload == c.evidence.Payload && wanted[r.JSON] }); err != nil {
			return err
		}
	}
	return im.setFloor(c)
}

// groupByName also drops a value that stands twice under one name.
func groupByName(values []manifest.Value) (names []string, byName map[string][]manifest.Value) {
	byName = map[string][]manifest.Value{}
	seen := map[[2]string]bool{}
	for _, value := range values {
		if byName[value.Name] == nil {
			names = append(names, value.Name)
		}
		if key := [2]string{value.Name, value.JSON}; !seen[key] {
			seen[key], byName[value.Name] = true, append(byName[value.Name], value)
		}
	}
	return names, byName
}

// put stores values of one name.
func (im *importer) put(c claim, values []manifest.Value) error {
	records, err := im.records(`WHERE payload = $1 AND name = $2`, c.evidence.Payload, values[0].Name)
	if err != nil {
		return err
	}
	held := map[string]Record{}
	for _, r := range records {
		if c.owns(r) && (held[r.JSON].id == 0 || r.withdrawn == "") {
			held[r.JSON] = r
		}
	}
	for _, value := range values {
		if err := im.putOne(c, value, held[value.JSON]); err != nil {
			return err
		}
	}
	return nil
}

func versionKey(version string) string {
	if version == "" {
		return ""
	}
	return versions.Key(version)
}

// putOne stores a value in r, which is zero if the publisher has no record of it.
func (im *importer) putOne(c claim, value manifest.Value, r Record) error {
	if c.Listed && r.withdrawn == Deleted {
		return nil
	}
	stored := r
	if i, ok := im.replaced[r.id]; ok && r.withdrawn == Replaced {
		im.events[i], r.withdrawn = Event{}, ""
		delete(im.replaced, r.id)
	}
	action := Unchanged
	expires := expiry(c.Selection.Release(), im.now)
	fresh := Record{
		Value: value, Expires: expires, Evidence: c.evidence,
		id: r.id, payload: c.evidence.Payload, releaseID: c.evidence.ReleaseID, versionKey: versionKey(c.evidence.Version),
	}
	fresh.Kind, fresh.Form = kindOf(c.Selection.Source().Manifest(), value.Key)
	switch {
	case r.id == 0 || r.withdrawn != "":
		action, r = Added, fresh
	case c.evidence.Insecure != "" && r.Evidence.Insecure == "":
		// A weaker import must not prolong or mark what a full one let in.
	default:
		merged, err := im.merged(r.Evidence, c)
		if err != nil {
			return err
		}
		if expires.Sub(r.Expires).Abs() >= renewalStep || merged.Insecure != r.Evidence.Insecure {
			action, r.Expires = Renewed, expires
		}
		if merged != r.Evidence {
			action, r.Evidence = Reproved, merged
		}
	}
	if err := im.saveEvidence(r.Evidence); err != nil {
		return err
	}
	if action != Unchanged || stored.withdrawn != "" {
		if err := im.save(&r); err != nil {
			return err
		}
	}
	im.note(action, c.cause(), r.Evidence, r)
	return nil
}

// replace withdraws the claim's publisher's records, other than those to keep.
func (im *importer) replace(c claim, records []Record, keep func(Record) bool) error {
	for _, r := range slices.DeleteFunc(records, func(r Record) bool { return !c.owns(r) || keep(r) }) {
		event, err := im.withdraw(r, Replaced, c.cause(), c.evidence)
		if err != nil {
			return err
		}
		im.replaced[r.id], im.events = len(im.events), append(im.events, event)
	}
	return nil
}
