package cosign

import (
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/input"
)

// unwrap returns the bundles in a document as npm or PyPI serves it, or else the
// document itself. What the wrapping says beside them is unsigned, and is dropped.
func unwrap(document jsontext.Value) (bundles []jsontext.Value, err error) {
	var head struct {
		MediaType jsontext.Value `json:"mediaType"`
		NPM       []struct {
			Bundle jsontext.Value `json:"bundle"`
		} `json:"attestations"`
		PyPI []struct {
			Attestations []jsontext.Value `json:"attestations"`
		} `json:"attestation_bundles"`
		Material jsontext.Value `json:"verification_material"` // of a lone attestation for PyPI
	}
	if err := input.JSON(document, &head); err != nil {
		return nil, fmt.Errorf("not a Sigstore bundle: %w", err)
	}
	if head.MediaType != nil || head.NPM == nil && head.PyPI == nil && head.Material == nil {
		return []jsontext.Value{document}, nil
	}
	for _, attestation := range head.NPM {
		if attestation.Bundle.Kind() == '{' {
			bundles = append(bundles, attestation.Bundle)
		}
	}
	var pypi []jsontext.Value
	if head.Material != nil {
		pypi = append(pypi, document)
	}
	for _, publisher := range head.PyPI {
		pypi = append(pypi, publisher.Attestations...)
	}
	if len(pypi) > maxBundles {
		return nil, errTooManyBundles
	}
	for _, attestation := range pypi {
		b, err := fromPyPI(attestation)
		if err != nil {
			return nil, fmt.Errorf("malformed PyPI attestation: %w", err)
		}
		bundles = append(bundles, b)
	}
	if len(bundles) == 0 {
		return nil, errors.New("has the form of npm's or PyPI's attestations, but holds no bundle; ask the package's publisher for one")
	}
	return bundles, nil
}

// fromPyPI rewrites an attestation of PEP 740, which has a bundle's parts under other names.
func fromPyPI(attestation jsontext.Value) (jsontext.Value, error) {
	var a struct {
		Version  int `json:"version"`
		Material struct {
			Certificate string         `json:"certificate"`
			Entries     jsontext.Value `json:"transparency_entries"`
			Timestamps  []string       `json:"timestamps"` // not in the PEP; an entry of Rekor v2 needs one
		} `json:"verification_material"`
		Envelope struct {
			Statement string `json:"statement"`
			Signature string `json:"signature"`
		} `json:"envelope"`
	}
	switch err := input.JSON(attestation, &a); {
	case err != nil:
		return nil, err
	case a.Version != 1:
		return nil, fmt.Errorf("it has version %d, and rvctl reads only 1", a.Version)
	case a.Material.Certificate == "" || a.Envelope.Statement == "" || a.Envelope.Signature == "":
		return nil, errors.New("it lacks its certificate, statement or signature; download it again")
	}
	type object = map[string]any
	var timestamps []object
	for _, timestamp := range a.Material.Timestamps {
		timestamps = append(timestamps, object{"signedTimestamp": timestamp})
	}
	return json.Marshal(object{
		"mediaType": ArtifactType,
		"verificationMaterial": object{
			"certificate":               object{"rawBytes": a.Material.Certificate},
			"tlogEntries":               a.Material.Entries,
			"timestampVerificationData": object{"rfc3161Timestamps": timestamps},
		},
		"dsseEnvelope": object{
			"payloadType": inTotoType,
			"payload":     a.Envelope.Statement,
			"signatures":  []object{{"sig": a.Envelope.Signature}},
		},
	})
}
