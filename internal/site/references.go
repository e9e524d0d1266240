package site

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/store"
)

// References takes every value of a store, live or not. The result follows expiry
// by itself, so it stays right until the store is written to.
func References(loaded []Value) (*appraise.References, error) {
	labels := publisherLabels(loaded)
	values := make([]appraise.Value, len(loaded))
	for i, value := range loaded {
		values[i] = convert(value.Record)
		values[i].Publisher = labels[value.Evidence.PublisherID]
	}
	return appraise.NewReferences(values)
}

// publisherLabels gives each publisher one label, that of its last release. A label
// changes with a key or a policy, and the versions must not then count as two releases.
func publisherLabels(loaded []Value) map[int64]string {
	last := map[int64]*store.Evidence{}
	for _, value := range loaded {
		if e := value.Evidence; last[e.PublisherID] == nil || CompareReleases(last[e.PublisherID], e) < 0 {
			last[e.PublisherID] = e
		}
	}
	labels, used := map[int64]string{}, map[string]int{}
	for _, id := range slices.Sorted(maps.Keys(last)) {
		// Two publishers can have one first signer, such as a shared workflow that two repositories call.
		label := last[id].Publisher
		if used[label]++; used[label] > 1 {
			label = fmt.Sprintf("%s (%d)", label, used[label])
		}
		labels[id] = label
	}
	return labels
}

// Vouchers takes a live release from the label that [References] gives its publisher to the names under which it
// was imported. Publishers that share a signer have one label, and one's release must not pass for the other's.
func Vouchers(loaded []Value) map[appraise.Release][]string {
	labels, vouchers, payloads := publisherLabels(loaded), map[appraise.Release][]string{}, map[appraise.Release][]string{}
	for _, value := range loaded {
		e := value.Evidence
		release := appraise.Release{Publisher: labels[e.PublisherID], ID: e.ReleaseID, Version: e.Version}
		if value.State == store.Live && !slices.Contains(vouchers[release], e.Publisher) {
			vouchers[release] = append(vouchers[release], e.Publisher)
		}
		if value.State == store.Live && !slices.Contains(payloads[release], e.Payload) {
			payloads[release] = append(payloads[release], e.Payload)
		}
	}
	// Without a version, nothing says whose payload a guest has matched.
	maps.DeleteFunc(vouchers, func(release appraise.Release, names []string) bool {
		return len(names) > 1 && len(payloads[release]) > 1
	})
	return vouchers
}

func convert(r store.Record) appraise.Value {
	v := appraise.Value{
		Name: r.Name, JSON: []byte(r.JSON), Kind: r.Kind, Form: r.Form, Expires: r.Expires,
		Release: r.Evidence.ReleaseID, Version: r.Evidence.Version, Payload: r.Evidence.Payload, Group: r.Evidence.Group,
		Insecure: r.Evidence.Insecure != "",
	}
	if v.Release == withdrawnNames && r.Evidence.PublisherID == 0 {
		v.Release = ""
	}
	if !r.Bare {
		v.JSON = []byte("[" + r.JSON + "]")
	}
	// Expiry is left to the appraisal, which has its own time.
	if r.State != store.Live && (r.State != store.Expired || r.Expires.IsZero()) {
		v.Withdrawn = string(r.State)
	}
	// A RIM in a file must not bring back one that was replaced first, and revoked later.
	if r.State == store.Replaced && r.ReleaseRevoked && slices.Contains([]string{names.DriverRIM, names.VBIOSRIM, names.SwitchRIM}, r.Name) {
		v.Withdrawn = string(store.Revoked)
	}
	var signers, entries []string
	for _, attestation := range r.Evidence.Signers {
		signers = append(signers, attestation.String())
		for _, entry := range attestation.Entries {
			entries = append(entries, entry.String())
		}
	}
	v.Signer, v.LogEntry = strings.Join(signers, " and "), strings.Join(entries, " and ")
	return v
}
