package manifest

import (
	"errors"
	"fmt"
	"strings"

	"github.com/rvctl/rvctl/internal/format/canonical"
	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/input"
)

// A Revocation takes one release back:
//
//	{"reason":"CVE-2026-1234","release":{"id":"inference","version":"1.4.0"},
//	 "revokes":"sha256:5d41…","schemaVersion":1}
type Revocation struct {
	// Revokes is the [Bundle.Digest] of the release.
	Revokes string `json:"revokes"`
	// Release is for people; only Revokes decides what is withdrawn.
	Release Release `json:"release,omitzero"`
	Reason  string  `json:"reason"`
}

type versionedRevocation struct {
	SchemaVersion int `json:"schemaVersion"`
	Revocation
}

// ParseRevocation reads and validates a revocation's payload.
func ParseRevocation(payload []byte) (*Revocation, error) {
	var r versionedRevocation
	if err := input.JSON(payload, &r); err != nil {
		return nil, err
	}
	if err := checkSchema(r.SchemaVersion); err != nil {
		return nil, err
	}
	if err := r.validate(); err != nil {
		return nil, err
	}
	return &r.Revocation, nil
}

// Marshal validates r and returns its canonical bytes.
func (r *Revocation) Marshal() ([]byte, error) {
	if err := r.validate(); err != nil {
		return nil, err
	}
	return canonical.Marshal(versionedRevocation{schemaVersion, *r})
}

func (r *Revocation) validate() error {
	digest, ok := strings.CutPrefix(r.Revokes, "sha256:")
	if !ok {
		return errors.New(`the revocation's "revokes" should be sha256:HEX`)
	}
	if err := refvalue.CheckDigest("sha256", digest); err != nil {
		return fmt.Errorf(`the revocation's "revokes": %w`, err)
	}
	if strings.TrimSpace(r.Reason) == "" || strings.ContainsRune(r.Reason, 0) {
		return errors.New("a revocation needs a reason, in plain text")
	}
	return r.Release.validate()
}
