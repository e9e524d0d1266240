package manifest

import (
	"cmp"
	stdjson "encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/format/canonical"
	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
)

const schemaVersion = 1

// A Manifest is the signed content of a release:
//
//	{"measurements":{"proxy":{"algorithm":"sha256","kind":"binary","value":"9f86…"}},
//	 "release":{"id":"inference","version":"1.4.0"},"schemaVersion":1,"values":{"snp_bootloader":[10]}}
//
// Trustee's importer reads each measurement's algorithm and value, and ignores the rest.
type Manifest struct {
	Release      Release                `json:"release,omitzero"`
	Measurements map[string]Measurement `json:"measurements"`
	// Values holds reference values that are no digests, as any JSON.
	Values map[string]stdjson.RawMessage `json:"values,omitempty"`
}

// Release says which release a manifest is. Trustee's script signs none of it.
type Release struct {
	ID      string    `json:"id,omitempty"`
	Version string    `json:"version,omitempty"`
	Expires time.Time `json:"expires,omitzero"`
}

// String returns the id and the version, as far as they are set.
func (r Release) String() string { return printable.Line(strings.TrimSpace(r.ID + " " + r.Version)) }

// A Measurement is one digest, with what is needed to compute it again.
type Measurement struct {
	// Algorithm is "sha256" or "sha384".
	Algorithm string `json:"algorithm"`
	// Value is the digest in lower-case hex.
	Value string `json:"value"`
	// Kind is what was measured, such as "uki". Trustee's script leaves it out.
	Kind string `json:"kind,omitempty"`
	// Reference is the name in the store, if that is not the measurement's key.
	Reference string `json:"reference,omitempty"`
	// Parameters are the kind's flags that give this value.
	Parameters map[string]string `json:"parameters,omitempty"`
	// Inputs holds "sha256:HEX" for each file that went into the value.
	Inputs map[string]string `json:"inputs,omitempty"`
}

type versionedManifest struct {
	SchemaVersion int `json:"schemaVersion"`
	Manifest
}

// Parse reads and validates a release's payload.
func Parse(payload []byte) (*Manifest, error) {
	var outline struct {
		SchemaVersion int                `json:"schemaVersion"`
		Measurements  stdjson.RawMessage `json:"measurements"`
		Values        stdjson.RawMessage `json:"values"`
		Release       struct {
			Expires *time.Time `json:"expires"`
		} `json:"release"`
	}
	if err := input.JSON(payload, &outline); err != nil {
		return nil, err
	}
	if err := checkSchema(outline.SchemaVersion); err != nil {
		return nil, err
	}
	if input.CountsOver(outline.Measurements, refvalue.MaxCount) || input.CountsOver(outline.Values, refvalue.MaxCount) {
		return nil, refvalue.ErrTooMany
	}
	if expires := outline.Release.Expires; expires != nil && expires.Year() < 1971 { // the zero time would read as "never"
		return nil, errors.New("the release expires before 1971")
	}
	var m Manifest
	if err := input.JSON(payload, &m); err != nil {
		return nil, err
	}
	for key, measurement := range m.Measurements {
		measurement.Algorithm = strings.ToLower(measurement.Algorithm) // as Trustee does
		m.Measurements[key] = measurement
	}
	if err := m.validate(); err != nil {
		return nil, err
	}
	return &m, nil
}

// Marshal validates m and returns its canonical bytes.
func (m *Manifest) Marshal() ([]byte, error) {
	if err := m.validate(); err != nil {
		return nil, err
	}
	versioned := versionedManifest{schemaVersion, *m}
	versioned.Release.Expires = m.Release.Expires.UTC().Truncate(time.Second)
	return canonical.Marshal(versioned)
}

func checkSchema(version int) error {
	switch {
	case version == 0:
		return errors.New("the payload has no schemaVersion")
	case version != schemaVersion:
		return fmt.Errorf("the payload has schemaVersion %d, and this rvctl reads only %d; upgrade rvctl", version, schemaVersion)
	}
	return nil
}

func (m *Manifest) validate() error {
	switch {
	case len(m.Measurements)+len(m.Values) == 0:
		return errors.New("the release has no measurements and no values")
	case len(m.Measurements)+len(m.Values) > refvalue.MaxCount:
		return refvalue.ErrTooMany
	}
	if err := m.Release.validate(); err != nil {
		return err
	}
	measured := map[string]bool{}
	for _, key := range slices.Sorted(maps.Keys(m.Measurements)) {
		measurement := m.Measurements[key]
		name := cmp.Or(measurement.Reference, key)
		if err := cmp.Or(refvalue.CheckName(key), refvalue.CheckName(name), measurement.validate()); err != nil {
			return fmt.Errorf("measurement %.80q: %w", key, err)
		}
		measured[key], measured[name] = true, true
	}
	count := len(m.Measurements)
	for _, name := range slices.Sorted(maps.Keys(m.Values)) {
		if measured[name] {
			return fmt.Errorf("%q names both a measurement and a value; rename one", name)
		}
		values, _, err := refvalue.Split(name, m.Values[name])
		if err != nil {
			return err
		}
		if count += len(values); count > refvalue.MaxCount {
			return refvalue.ErrTooMany
		}
	}
	return nil
}

func (r Release) validate() error {
	if r.ID == "" && r.Version != "" {
		return errors.New("the release has a version but no id")
	}
	for _, text := range []string{r.ID, r.Version} {
		if err := refvalue.CheckName(text); text != "" && err != nil {
			return fmt.Errorf("release id or version %.80q: %w", text, err)
		}
	}
	return nil
}

func (m Measurement) validate() error {
	if m.Algorithm != "sha256" && m.Algorithm != "sha384" {
		return fmt.Errorf("a manifest carries sha256 or sha384, not %.40q", m.Algorithm)
	}
	return refvalue.CheckDigest(m.Algorithm, m.Value)
}
