package cosign

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
)

const (
	slsaV1  = "https://slsa.dev/provenance/v1"
	slsaV02 = "https://slsa.dev/provenance/v0.2"
)

var fullCommit = regexp.MustCompile(`^([0-9a-fA-F]{40}|[0-9a-fA-F]{64})$`)

type statement struct {
	Type          string         `json:"_type"`
	Subject       []resource     `json:"subject"`
	PredicateType string         `json:"predicateType"`
	Predicate     jsontext.Value `json:"predicate"`
}

type resource struct {
	URI    string            `json:"uri"`
	Digest map[string]string `json:"digest"`
}

// statement returns what the envelope holds, or nothing for a plain signature.
func (b *Bundle) statement() (statement, error) {
	var s statement
	envelope := b.entity.GetDsseEnvelope()
	if envelope == nil {
		return s, nil
	}
	if envelope.GetPayloadType() != inTotoType {
		return s, fault.Refuse(reasonPayloadType, "the envelope holds %q, not an in-toto statement, so it names no artifact", envelope.GetPayloadType())
	}
	if err := input.JSON(envelope.GetPayload(), &s); err != nil {
		return s, fmt.Errorf("malformed in-toto statement: %w", err)
	}
	if !strings.HasPrefix(s.Type, "https://in-toto.io/Statement/") {
		return s, fault.Refuse(reasonPayloadType, "the envelope holds a document of type %q, not an in-toto statement", s.Type)
	}
	return s, nil
}

// A Source is what an artifact was built from. As a demand, either part may be empty.
type Source struct {
	Repository string `json:"repository,omitempty"`
	Commit     string `json:"commit,omitempty"`
}

// Validate checks a demand before any bundle is read.
func (s Source) Validate() error {
	if s.Commit != "" && !fullCommit.MatchString(s.Commit) {
		return fmt.Errorf("the source commit %q must be a whole hash of 40 or 64 hex digits, since a short one can be forged", s.Commit)
	}
	return nil
}

// source returns the first input of a SLSA build, which by convention is its
// source. The later ones are whatever the build downloaded.
func (s statement) source() (Source, error) {
	var predicate struct {
		BuildDefinition struct {
			ResolvedDependencies []resource `json:"resolvedDependencies"`
		} `json:"buildDefinition"`
		Invocation struct {
			ConfigSource resource `json:"configSource"`
		} `json:"invocation"`
		Materials []resource `json:"materials"`
	}
	if s.PredicateType != slsaV1 && s.PredicateType != slsaV02 {
		return Source{}, fault.Refuse(reasonNotProvenance, "only SLSA provenance names a source, and this is %s", cmp.Or(s.PredicateType, "a plain signature"))
	}
	if err := input.JSON(s.Predicate, &predicate); err != nil {
		return Source{}, fmt.Errorf("malformed SLSA provenance: %w", err)
	}
	inputs := predicate.BuildDefinition.ResolvedDependencies
	if s.PredicateType == slsaV02 {
		inputs = predicate.Materials
		if config := predicate.Invocation.ConfigSource; config.URI != "" {
			inputs = []resource{config}
		}
	}
	if len(inputs) == 0 {
		return Source{}, fault.Refuse(reasonSource, "the provenance names no source")
	}
	return Source{repositoryOf(inputs[0].URI), cmp.Or(inputs[0].Digest["gitCommit"], inputs[0].Digest["sha1"])}, nil
}

// check compares a demand with what witness says.
func (s Source) check(witness string, got Source) error {
	if s.Repository != "" && repositoryOf(s.Repository) != repositoryOf(got.Repository) {
		return fault.Refuse(reasonSource, "%s names the repository %q, not %q", witness, got.Repository, s.Repository)
	}
	if s.Commit != "" && !strings.EqualFold(s.Commit, got.Commit) {
		return fault.Refuse(reasonSource, "%s names the commit %q, not %s", witness, got.Commit, s.Commit)
	}
	return nil
}

// repositoryOf turns "git+https://host/app.git@refs/tags/v1" and "host/app"
// alike into "https://host/app".
func repositoryOf(uri string) string {
	if uri == "" {
		return ""
	}
	scheme, rest, ok := strings.Cut(strings.TrimPrefix(uri, "git+"), "://")
	if !ok {
		scheme, rest = "https", scheme
	}
	host, path, _ := strings.Cut(rest, "/")
	if end := strings.IndexAny(path, "@#"); end >= 0 {
		path = path[:end]
	}
	return strings.ToLower(scheme+"://"+host) + "/" + strings.TrimSuffix(strings.TrimSuffix(path, "/"), ".git")
}
