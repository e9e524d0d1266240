package cosign

import (
	"bytes"
	"context"
	"crypto"
	_ "crypto/sha256" // for crypto.Hash.New
	_ "crypto/sha512"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"strings"

	common "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
)

const inTotoType = "application/vnd.in-toto+json"

type algorithm struct {
	name string // in a statement and on the command line
	hash crypto.Hash
	enum common.HashAlgorithm
}

var algorithms = []algorithm{
	{"sha256", crypto.SHA256, common.HashAlgorithm_SHA2_256},
	{"sha384", crypto.SHA384, common.HashAlgorithm_SHA2_384},
	{"sha512", crypto.SHA512, common.HashAlgorithm_SHA2_512},
}

// An Artifact is known by its digests: from algorithm name to value.
type Artifact map[string][]byte

// IsDigest reports whether s starts like "sha256:HEX", and so is no file name.
func IsDigest(s string) bool {
	_, ok := algorithmOf(s)
	return ok
}

func algorithmOf(digest string) (algorithm, bool) {
	for _, a := range algorithms {
		if strings.HasPrefix(strings.ToLower(digest), a.name+":") {
			return a, true
		}
	}
	return algorithm{}, false
}

// ParseDigest reads "sha256:HEX", or the same for SHA-384 or SHA-512.
func ParseDigest(s string) (Artifact, error) {
	a, ok := algorithmOf(s)
	if !ok {
		return nil, fmt.Errorf("%q is no digest: write sha256:HEX", s)
	}
	sum, err := hex.DecodeString(strings.TrimSpace(s[len(a.name)+1:]))
	if err != nil || len(sum) != a.hash.Size() {
		return nil, fmt.Errorf("%q is no digest: %s needs %d hex digits", s, a.name, 2*a.hash.Size())
	}
	return Artifact{a.name: sum}, nil
}

// HashFile reads a file once, for SHA-256 and what else the bundles need.
func HashFile(ctx context.Context, path string, bundles []*Bundle) (Artifact, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, input.FileError(path, err)
	}
	defer f.Close()
	defer context.AfterFunc(ctx, func() { _ = f.Close() })()
	artifact, err := Hash(f, bundles)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return artifact, input.FileError(path, err)
}

// Hash is [HashFile] for a stream.
func Hash(r io.Reader, bundles []*Bundle) (Artifact, error) {
	needed := map[algorithm]bool{algorithms[0]: true}
	for _, b := range bundles {
		subjects, _ := b.subjects() // Verify reports the error
		for _, s := range subjects {
			needed[s.algorithm] = true
		}
	}
	var writers []io.Writer
	sums := map[string]func([]byte) []byte{}
	for a := range needed {
		h := a.hash.New()
		writers, sums[a.name] = append(writers, h), h.Sum
	}
	if _, err := io.Copy(io.MultiWriter(writers...), r); err != nil {
		return nil, err
	}
	artifact := Artifact{}
	for name, sum := range sums {
		artifact[name] = sum(nil)
	}
	return artifact, nil
}

func (a Artifact) String() string {
	for _, algorithm := range algorithms {
		if sum, ok := a[algorithm.name]; ok {
			return subject{algorithm, sum}.String()
		}
	}
	return "no digest"
}

// A subject is a digest that a bundle says it is for.
type subject struct {
	algorithm algorithm
	sum       []byte
}

func (s subject) String() string { return s.algorithm.name + ":" + hex.EncodeToString(s.sum) }

func (b *Bundle) subjects() ([]subject, error) {
	if message := b.entity.GetMessageSignature(); message != nil {
		for _, a := range algorithms {
			if a.enum == message.GetMessageDigest().GetAlgorithm() {
				return []subject{{a, message.GetMessageDigest().GetDigest()}}, nil
			}
		}
		return nil, fmt.Errorf("the bundle's digest algorithm %s is not supported", message.GetMessageDigest().GetAlgorithm())
	}
	s, err := b.statement()
	if err != nil {
		return nil, err
	}
	var subjects []subject
	for _, listed := range s.Subject {
		for _, a := range algorithms {
			if sum, err := hex.DecodeString(listed.Digest[a.name]); err == nil && len(sum) == a.hash.Size() {
				subjects = append(subjects, subject{a, sum})
			}
		}
	}
	return subjects, nil
}

// subjectFor finds the artifact among the bundle's subjects.
func (b *Bundle) subjectFor(artifact Artifact) (subject, error) {
	subjects, err := b.subjects()
	if err != nil {
		return subject{}, err
	}
	for _, s := range subjects {
		if sum, ok := artifact[s.algorithm.name]; ok && bytes.Equal(sum, s.sum) {
			return s, nil
		}
	}
	if len(subjects) == 1 {
		return subject{}, fault.Refuse(reasonArtifact, "the bundle is for %s, and the artifact is %s", subjects[0], artifact)
	}
	return subject{}, fault.Refuse(reasonArtifact, "the artifact is %s, which is not among the statement's %d digests", artifact, len(subjects))
}
