package manifest

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"time"

	"github.com/rvctl/rvctl/internal/format/canonical"
	"github.com/rvctl/rvctl/internal/input"
)

// An Index lists all that one repository holds, so that nothing can be left out unseen:
//
//	{"expires":"2027-01-31T09:00:00Z","issued":"2027-01-01T09:00:00Z",
//	 "releases":[{"bundle":"sha256:77af…","payload":"sha256:5d41…","release":{"id":"inference","version":"1.4.0"}}],
//	 "repository":"0f3a…","revocations":[{"bundle":"sha256:c1e0…","revokes":"sha256:5d41…"}],
//	 "schemaVersion":1,"sequence":7}
type Index struct {
	// Repository is 32 random hex digits from the first index, the same on every mirror.
	Repository string `json:"repository"`
	// Sequence grows with each index, not always by one.
	Sequence    int64              `json:"sequence"`
	Issued      time.Time          `json:"issued"`
	Expires     time.Time          `json:"expires"`
	Releases    []ListedRelease    `json:"releases"`
	Revocations []ListedRevocation `json:"revocations"`
}

// A ListedRelease is a release in an [Index].
type ListedRelease struct {
	Release Release `json:"release,omitzero"`
	// Payload is the release's [Bundle.Digest], and Bundle the digest of the OCI manifest that holds it.
	Payload string `json:"payload"`
	Bundle  string `json:"bundle"`
	// Supersedes retires the lower versions of the release's id.
	Supersedes bool `json:"supersedes,omitzero"`
}

// A ListedRevocation says that a payload is revoked, and which OCI manifest holds the proof.
type ListedRevocation struct {
	Revokes string `json:"revokes"`
	Bundle  string `json:"bundle"`
}

type versionedIndex struct {
	SchemaVersion int `json:"schemaVersion"`
	Index
}

// ParseIndex reads and validates an index's payload.
func ParseIndex(payload []byte) (*Index, error) {
	var x versionedIndex
	if err := input.JSON(payload, &x); err != nil {
		return nil, err
	}
	if err := cmp.Or(checkSchema(x.SchemaVersion), x.validate()); err != nil {
		return nil, err
	}
	return &x.Index, nil
}

// Marshal validates x and returns its canonical bytes.
func (x *Index) Marshal() ([]byte, error) {
	if err := x.validate(); err != nil {
		return nil, err
	}
	return canonical.Marshal(versionedIndex{schemaVersion, *x})
}

var (
	repositoryID = regexp.MustCompile(`^[0-9a-f]{32}$`)
	listedDigest = regexp.MustCompile(`^sha256:[0-9a-f]{64}$`)
)

func (x *Index) validate() error {
	switch {
	case !repositoryID.MatchString(x.Repository):
		return errors.New(`the index's "repository" should be 32 hex digits`)
	case x.Sequence < 1 || x.Sequence > maxSequence:
		return fmt.Errorf("the index's number must be from 1 to the limit of %d", maxSequence)
	case x.Issued.Year() < 1971 || !x.Expires.After(x.Issued):
		return errors.New("an index needs the time of its issue, and a later expiry")
	case len(x.Releases)+len(x.Revocations) > maxListed:
		return fmt.Errorf("an index may list at most %d releases and revocations; start another repository", maxListed)
	}
	listed := map[string]bool{}
	check := func(what, payload, bundle string) error {
		if !listedDigest.MatchString(payload) || !listedDigest.MatchString(bundle) || listed[what+payload] {
			return fmt.Errorf("the index lists the %s %.80q twice, or with a digest that is not sha256:HEX", what, payload)
		}
		listed[what+payload] = true
		return nil
	}
	for _, r := range x.Releases {
		if r.Supersedes && r.Release.Version == "" {
			return errors.New("a release that signs no version cannot supersede others")
		}
		if err := cmp.Or(check("release", r.Payload, r.Bundle), r.Release.validate()); err != nil {
			return err
		}
	}
	for _, r := range x.Revocations {
		if err := check("revocation of", r.Revokes, r.Bundle); err != nil {
			return err
		}
	}
	return nil
}
