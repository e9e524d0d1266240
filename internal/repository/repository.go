// Package repository knows where things lie in a publisher's repository, and
// publishes its index. What it reads is not verified.
//
//	ID_VERSION          a release
//	revoked-HEX         the revocations of the payload sha256:HEX
//	index               the index that sites read
//	index-N-RANDOM      each index so far, for auditors and for jobs that publish at once
package repository

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/sigstore/intoto"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
)

// IndexTag is where sites find the index.
const IndexTag = "index"

const revocationPrefix = "revoked-"

// The artifact types. A release has Trustee's.
const (
	releaseArtifact    = "application/vnd.trustee.rv.release"
	revocationArtifact = "application/vnd.rvctl.revocation"
	indexArtifact      = "application/vnd.rvctl.index"
	bundleSuffix       = ".bundle"
)

// The files that `oras pull` writes, as rvctl names them in an output folder.
const (
	ReleaseFile    = "release-manifest.trustee-bundle.json"
	RevocationFile = "revocation.bundle.json"
	IndexFile      = "index.bundle.json"
)

// ArtifactType returns the type under which a bare payload is pushed.
func ArtifactType(payloadType string) string {
	return cmp.Or(map[string]string{manifest.RevocationType: revocationArtifact, manifest.IndexType: indexArtifact}[payloadType], releaseArtifact)
}

// Document returns a bundle's file as it is pushed.
func Document(payloadType string, file []byte) oci.Document {
	artifactType := ArtifactType(payloadType) + bundleSuffix
	name := cmp.Or(map[string]string{manifest.RevocationType: RevocationFile, manifest.IndexType: IndexFile}[payloadType], ReleaseFile)
	return oci.Document{ArtifactType: artifactType, MediaType: artifactType + "+json", Data: file, Name: name}
}

// documentOf returns one bundle, or an array of several.
func documentOf(bundles []*manifest.Bundle) (oci.Document, error) {
	files := make([][]byte, len(bundles))
	for i, b := range bundles {
		var err error
		if files[i], err = b.Marshal(); err != nil {
			return oci.Document{}, err
		}
	}
	if len(files) > 1 {
		files[0] = fmt.Appendf(nil, "[%s]\n", bytes.Join(files, []byte(",")))
	}
	return Document(bundles[0].PayloadType, files[0]), nil
}

// An Entry is a release or a revocation, with what its payload says.
type Entry struct {
	Bundle  *manifest.Bundle
	Release manifest.Release
	// Revokes is set for a revocation.
	Revokes    string
	Supersedes bool
}

// NewEntry reads a release, a revocation or a SLSA statement.
func NewEntry(b *manifest.Bundle) (Entry, error) {
	switch {
	case b.PayloadType == manifest.ReleaseType:
		m, err := manifest.Parse(b.Payload)
		return Entry{Bundle: b, Release: cmp.Or(m, &manifest.Manifest{}).Release}, err
	case b.PayloadType == manifest.RevocationType:
		r, err := manifest.ParseRevocation(b.Payload)
		if err != nil {
			return Entry{}, err
		}
		return Entry{Bundle: b, Release: r.Release, Revokes: r.Revokes}, nil
	case intoto.IsStatement(b):
		statement, err := intoto.Parse(b.Payload)
		if err != nil {
			return Entry{}, err
		}
		return Entry{Bundle: b, Release: statement.Release()}, nil
	}
	return Entry{}, fmt.Errorf("the payload type is %.120q, not that of a release", b.PayloadType)
}

// Tag returns where the entry belongs.
func (e Entry) Tag() string {
	switch {
	case e.Revokes != "":
		return RevocationTag(e.Revokes)
	case e.Release.Version != "":
		return versionTag(e.Release)
	}
	return payloadTag(e.Bundle.Digest())
}

// RevocationTag returns where the revocations of a payload belong.
func RevocationTag(payload string) string {
	return revocationPrefix + strings.TrimPrefix(payload, "sha256:")
}

var (
	plainID      = regexp.MustCompile(`^[A-Za-z0-9][\w.-]{0,62}$`)
	plainVersion = regexp.MustCompile(`^[A-Za-z0-9.-]{1,63}$`)
	notInTag     = regexp.MustCompile(`[^\w.-]`)

	revocationTag = regexp.MustCompile(`^` + revocationPrefix + `([0-9a-f]{64})$`)
	historyTag    = regexp.MustCompile(`^index-([1-9]\d{0,15})-[0-9a-f]{8}$`)
)

// payloadTag is for a release that signs no version.
func payloadTag(payload string) string { return "release-" + strings.TrimPrefix(payload, "sha256:") }

// versionTag is another for each id and version: a plain version has no "_", and a plain id does not start with one.
func versionTag(r manifest.Release) string {
	if plainID.MatchString(r.ID) && plainVersion.MatchString(r.Version) {
		return r.ID + "_" + r.Version
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q", r.ID, r.Version))
	return fmt.Sprintf("_%.80s_%x", notInTag.ReplaceAllString(r.ID+"_"+r.Version, "-"), sum[:16])
}

// Revoked returns the payload whose revocations belong at a tag, or "".
func Revoked(tag string) string {
	if match := revocationTag.FindStringSubmatch(tag); match != nil {
		return "sha256:" + match[1]
	}
	return ""
}

// numberOf returns the number in the tag of an earlier index, or 0.
func numberOf(tag string) (number int64) {
	if match := historyTag.FindStringSubmatch(tag); match != nil {
		number, _ = strconv.ParseInt(match[1], 10, 64)
	}
	return number
}

// IsIndexTag reports whether a tag is for the index or an earlier one.
func IsIndexTag(tag string) bool { return tag == IndexTag || numberOf(tag) > 0 }

// ListedTags returns the tags of all that an index lists.
func ListedTags(x *manifest.Index) map[string]bool {
	tags := map[string]bool{}
	for _, l := range x.Releases {
		if l.Release.Version == "" {
			tags[payloadTag(l.Payload)] = true
		} else {
			tags[versionTag(l.Release)] = true
		}
	}
	for _, l := range x.Revocations {
		tags[RevocationTag(l.Revokes)] = true
	}
	return tags
}
