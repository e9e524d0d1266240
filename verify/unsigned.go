package verify

import (
	stdjson "encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
)

// InsecureUnsignedValues admits values that come with no proof at all, such as
// Trustee's sample provenance: any JSON for each name. A store keeps them marked.
// expires is zero if they come with no expiry.
func InsecureUnsignedValues(byName map[string]stdjson.RawMessage, expires time.Time) (*Selection, error) {
	if expires.IsZero() {
		return admitUnsigned(plainValuesType, byName)
	}
	values, err := json.Marshal(byName, json.Deterministic(true))
	if err != nil {
		return nil, err
	}
	return admitUnsigned(datedValuesType, datedValues{expires.UTC(), values})
}

func admitUnsigned(payloadType string, content any) (*Selection, error) {
	payload, err := json.Marshal(content, json.Deterministic(true))
	if err != nil {
		return nil, err
	}
	var noPolicy *Policy
	v, err := noPolicy.Verify(&manifest.Bundle{PayloadType: payloadType, Payload: payload}, Options{InsecureAllowUnsigned: true})
	if err != nil {
		return nil, err
	}
	return v.All()
}

// These label unsigned values, so that a store can keep them as it keeps any bundle.
const (
	plainValuesType = "application/vnd.rvctl.unsigned-values+json"
	datedValuesType = "application/vnd.rvctl.unsigned-dated-values+json"
)

// datedValues has the expiry in the payload, where a recheck looks for it.
type datedValues struct {
	Expires time.Time          `json:"expires"`
	Values  stdjson.RawMessage `json:"values"`
}

func parseDatedValues(payload []byte) ([]manifest.Value, time.Time, error) {
	var dated datedValues
	if err := input.JSON(payload, &dated); err != nil {
		return nil, time.Time{}, err
	}
	values, err := parsePlainValues(dated.Values)
	return values, dated.Expires, err
}

func parsePlainValues(payload []byte) (all []manifest.Value, err error) {
	var byName map[string]stdjson.RawMessage
	if err := input.JSON(payload, &byName); err != nil {
		return nil, err
	}
	if len(byName) == 0 {
		return nil, errors.New("there are no values")
	}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		texts, bare, err := refvalue.Split(name, byName[name])
		if err != nil {
			return nil, err
		}
		for _, text := range texts {
			all = append(all, manifest.Value{Name: name, Key: name, JSON: text, Bare: bare})
		}
	}
	return all, nil
}
