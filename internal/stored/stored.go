// Package stored hands the reference store's records to package appraise.
package stored

import (
	"context"
	"strings"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// Values returns every value in s, live or not. [appraise.References] follow expiry
// by themselves, so the result stays right until the store is written to.
//
// withKinds also reads the bundles, to tell SNP digests under any name from other
// digests. Only claims that spell those in base64 need it.
func Values(ctx context.Context, s *store.Store, withKinds bool) ([]appraise.Value, error) {
	loaded, err := rvps.Load(ctx, s, "", withKinds)
	return Convert(loaded), err
}

// Convert is [Values] for a caller that has read the store already.
func Convert(loaded []rvps.Value) []appraise.Value {
	publisher := publishers(loaded)
	values := make([]appraise.Value, len(loaded))
	for i, value := range loaded {
		values[i] = convert(value.Record)
		values[i].Publisher, values[i].Kind = publisher[value.Evidence.Publisher], value.Measurement.Kind
	}
	return values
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
func publishers(records []rvps.Value) map[string]string {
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
