// Package intoto reads the SLSA provenance that Trustee's older tools signed, and
// writes a release as an in-toto Statement.
package intoto

import (
	"crypto/sha256"
	"encoding/hex"
	stdjson "encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/in-toto/in-toto-golang/in_toto"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/canonical"
	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
)

const (
	// indexSubject is a subject that serves only to find the statement in Rekor v1.
	indexSubject = "artifact-index-hash"
	// releasePredicate marks the statement that OfRelease writes.
	releasePredicate = "https://github.com/rvctl/rvctl/release/v1"
)

//nolint:staticcheck // their protobuf successors know neither version 0.1 nor the member "subjects"
type (
	wireStatement = in_toto.Statement
	wireHeader    = in_toto.StatementHeader
	wireSubject   = in_toto.Subject
)

// A Statement is SLSA provenance in the shape that Trustee's older tools wrote.
type Statement struct {
	// Values holds each digest of each subject, named after the subject.
	Values []manifest.Value
	// ArtifactType and Version are empty where the statement does not give them.
	ArtifactType, Version string
	// IndexHash is the [IndexHash] that the statement gives for itself, if any.
	IndexHash string
}

// Release returns the first subject's name, with the version.
func (s *Statement) Release() manifest.Release {
	return manifest.Release{ID: s.Values[0].Name, Version: s.Version}
}

// IsStatement reports whether b's payload type is one of in-toto's for a statement.
func IsStatement(b *manifest.Bundle) bool {
	return b.PayloadType == manifest.StatementType || b.PayloadType == "application/vnd.in-toto.provenance+json"
}

// IndexHash returns the SHA-256, in hex, under which Rekor v1 finds a statement.
func IndexHash(id, version string) string {
	sum := sha256.Sum256([]byte(id + version))
	return hex.EncodeToString(sum[:])
}

// Parse reads an in-toto payload. One that is not SLSA is refused.
func Parse(payload []byte) (*Statement, error) {
	var header struct {
		Type          string             `json:"_type"`
		PredicateType string             `json:"predicateType"`
		Subject       stdjson.RawMessage `json:"subject"`
		Subjects      stdjson.RawMessage `json:"subjects"`
	}
	if err := input.JSON(payload, &header); err != nil {
		return nil, err
	}
	knownType := slices.Contains([]string{"", in_toto.StatementInTotoV01, in_toto.StatementInTotoV1}, header.Type)
	if !knownType || !strings.Contains(strings.ToLower(header.PredicateType), "slsa") {
		return nil, fault.Refuse("payload-type", "the in-toto statement has the predicate type %.120q, which is not SLSA provenance; "+
			"`rvctl verify-bundle` checks other statements", header.PredicateType)
	}
	if input.CountsOver(header.Subject, refvalue.MaxCount) || input.CountsOver(header.Subjects, refvalue.MaxCount) {
		return nil, refvalue.ErrTooMany
	}

	var body struct {
		Subject   []wireSubject `json:"subject"`
		Subjects  []wireSubject `json:"subjects"`
		Predicate struct {
			Invocation struct {
				Environment struct {
					ArtifactType    string `json:"artifactType"`
					ArtifactVersion string `json:"artifactVersion"`
				} `json:"environment"`
			} `json:"invocation"`
		} `json:"predicate"`
	}
	if err := input.JSON(payload, &body); err != nil {
		return nil, err
	}
	environment := body.Predicate.Invocation.Environment
	s := &Statement{ArtifactType: environment.ArtifactType, Version: environment.ArtifactVersion}
	for _, subject := range slices.Concat(body.Subject, body.Subjects) {
		if err := s.add(subject); err != nil {
			return nil, fmt.Errorf("subject %.80q: %w", subject.Name, err)
		}
	}
	if len(s.Values) == 0 {
		return nil, errors.New("the statement has no subject with a digest")
	}
	return s, nil
}

func (s *Statement) add(subject wireSubject) error {
	if subject.Name == indexSubject {
		s.IndexHash = strings.ToLower(subject.Digest["sha256"])
		return nil
	}
	if err := refvalue.CheckName(s.Version); s.Version != "" && err != nil {
		return fmt.Errorf("version %.80q: %w", s.Version, err)
	}
	for _, algorithm := range slices.Sorted(maps.Keys(subject.Digest)) {
		name, digest := strings.ToLower(algorithm), strings.ToLower(subject.Digest[algorithm])
		if err := errors.Join(refvalue.CheckName(subject.Name), refvalue.CheckName(name), refvalue.CheckDigest(name, digest)); err != nil {
			return err
		}
		if len(s.Values) == refvalue.MaxCount {
			return refvalue.ErrTooMany
		}
		s.Values = append(s.Values, manifest.Value{Name: subject.Name, Key: subject.Name, JSON: `"` + digest + `"`, Algorithm: name})
	}
	return nil
}

// OfRelease returns m as an in-toto Statement whose subjects are the
// measurements, for tools that verify no other payload.
func OfRelease(m *manifest.Manifest) ([]byte, error) {
	payload, err := m.Marshal()
	if err != nil {
		return nil, err
	}
	header := wireHeader{Type: in_toto.StatementInTotoV1, PredicateType: releasePredicate}
	for _, key := range slices.Sorted(maps.Keys(m.Measurements)) {
		measurement := m.Measurements[key]
		header.Subject = append(header.Subject,
			wireSubject{Name: key, Digest: map[string]string{measurement.Algorithm: measurement.Value}})
	}
	return canonical.Marshal(wireStatement{StatementHeader: header, Predicate: stdjson.RawMessage(payload)})
}
