// Package stored hands the reference store's records to package appraise.
package stored

import (
	"context"
	"fmt"
	"strings"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// Values returns every value in s, live or not. [appraise.References] follow expiry
// by themselves, so the result stays right until the store is written to.
//
// withKinds also reads the bundles, to tell SNP digests under any name from other
// digests. Only claims that spell those in base64 need it.
func Values(ctx context.Context, s *store.Store, withKinds bool) ([]appraise.Value, error) {
	records, err := s.List(ctx, store.Query{All: true})
	if err != nil {
		return nil, err
	}
	publisher := publishers(records)
	measurements := map[string]map[string]manifest.Measurement{}
	values := make([]appraise.Value, len(records))
	for i, record := range records {
		values[i] = convert(record)
		values[i].Publisher = publisher[record.Evidence.Publisher]
		if !withKinds || record.Algorithm == "" {
			continue
		}
		bundle := record.Evidence.Bundle
		if _, read := measurements[bundle]; !read {
			if measurements[bundle], err = measurementsIn(ctx, s, bundle); err != nil {
				return nil, err
			}
		}
		values[i].Kind = measurements[bundle][record.Key].Kind
	}
	return values, nil
}

func convert(r store.Record) appraise.Value {
	v := appraise.Value{
		Name: r.Name, JSON: []byte(r.JSON), Expires: r.Expires,
		Release: r.Evidence.ReleaseID, Version: r.Evidence.Version, Insecure: r.Evidence.Insecure != "",
	}
	if !r.Bare {
		v.JSON = []byte("[" + r.JSON + "]")
	}
	// Expiry is left to the appraisal, which has its own time.
	if r.State != store.Live && (r.State != store.Expired || r.Expires.IsZero()) {
		v.Withdrawn = string(r.State)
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

// publishers gives one label to all records that share a label or a signer. A
// publisher's label changes when it moves from trust flags to a trust policy,
// and its versions must not then count as two releases.
func publishers(records []store.Record) map[string]string {
	labels, bySigner := map[string]string{}, map[verify.Signer]string{}
	find := func(label string) string {
		for labels[label] != label {
			label = labels[label]
		}
		return label
	}
	for _, record := range records {
		label := record.Evidence.Publisher
		if _, known := labels[label]; !known {
			labels[label] = label
		}
		for _, attestation := range record.Evidence.Signers {
			if other, known := bySigner[attestation.Signer]; known {
				labels[find(other)] = find(label)
			}
			bySigner[attestation.Signer] = label
		}
	}
	for label := range labels {
		labels[label] = find(label)
	}
	return labels
}

func measurementsIn(ctx context.Context, s *store.Store, digest string) (map[string]manifest.Measurement, error) {
	content, err := s.Bundle(ctx, digest)
	if err != nil {
		return nil, err
	}
	bundle, err := manifest.ParseBundle(content)
	if err == nil && bundle.PayloadType != manifest.ReleaseType {
		return nil, nil
	}
	var m *manifest.Manifest
	if err == nil {
		m, err = manifest.Parse(bundle.Payload)
	}
	if err != nil {
		return nil, fmt.Errorf("the stored bundle %s: %w; run rvctl values recheck", digest, err)
	}
	return m.Measurements, nil
}
