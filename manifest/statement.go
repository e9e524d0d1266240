package manifest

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
	"github.com/rvctl/rvctl/internal/input"
)

const (
	// indexSubject is a subject that serves only to find the statement in Rekor v1.
	indexSubject = "artifact-index-hash"
	// releasePredicate marks the statement that Manifest.Statement writes.
	releasePredicate = "https://github.com/rvctl/rvctl/release/v1"
)

//nolint:staticcheck // their protobuf successors know neither version 0.1 nor the member "subjects"
type (
	inTotoStatement = in_toto.Statement
	inTotoHeader    = in_toto.StatementHeader
	inTotoSubject   = in_toto.Subject
)

// A Statement is SLSA provenance in the shape that Trustee's older tools wrote.
type Statement struct {
	// Values holds each digest of each subject, named after the subject.
	Values []Value
	// ArtifactType and Version are empty where the statement does not give them.
	ArtifactType, Version string
	// IndexHash is the [IndexHash] that the statement gives for itself, if any.
	IndexHash string
}

// IsStatement reports whether b's payload type is one of in-toto's for a statement.
func (b *Bundle) IsStatement() bool {
	return b.PayloadType == StatementType || b.PayloadType == "application/vnd.in-toto.provenance+json"
}

// IndexHash returns the SHA-256, in hex, under which Rekor v1 finds a statement.
func IndexHash(id, version string) string {
	sum := sha256.Sum256([]byte(id + version))
	return hex.EncodeToString(sum[:])
}

// ParseStatement reads an in-toto payload. One that is not SLSA is refused.
func ParseStatement(payload []byte) (*Statement, error) {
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
	if input.CountsOver(header.Subject, maxMeasurements) || input.CountsOver(header.Subjects, maxMeasurements) {
		return nil, errTooManyMeasurements
	}

	var body struct {
		Subject   []inTotoSubject `json:"subject"`
		Subjects  []inTotoSubject `json:"subjects"`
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

func (s *Statement) add(subject inTotoSubject) error {
	if subject.Name == indexSubject {
		s.IndexHash = strings.ToLower(subject.Digest["sha256"])
		return nil
	}
	if err := (Release{ID: subject.Name, Version: s.Version}).validate(); err != nil {
		return err
	}
	for _, algorithm := range slices.Sorted(maps.Keys(subject.Digest)) {
		name, digest := strings.ToLower(algorithm), strings.ToLower(subject.Digest[algorithm])
		if err := errors.Join(CheckName(subject.Name), CheckName(name), checkDigest(name, digest)); err != nil {
			return err
		}
		if len(s.Values) == maxMeasurements {
			return errTooManyMeasurements
		}
		s.Values = append(s.Values, digestValue(subject.Name, subject.Name, name, digest))
	}
	return nil
}

// Statement returns m as an in-toto Statement whose subjects are the
// measurements, for tools that verify no other payload.
func (m *Manifest) Statement() ([]byte, error) {
	payload, err := m.Marshal()
	if err != nil {
		return nil, err
	}
	header := inTotoHeader{Type: in_toto.StatementInTotoV1, PredicateType: releasePredicate}
	for _, key := range slices.Sorted(maps.Keys(m.Measurements)) {
		measurement := m.Measurements[key]
		header.Subject = append(header.Subject,
			inTotoSubject{Name: key, Digest: map[string]string{measurement.Algorithm: measurement.Value}})
	}
	return marshalCanonical(inTotoStatement{StatementHeader: header, Predicate: stdjson.RawMessage(payload)})
}
