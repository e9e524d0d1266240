package release

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
)

// A target is the file that a bundle goes to.
type target struct {
	path   string
	shared bool // it may hold only others' signatures
	plain  bool // it is a plain Sigstore bundle
}

func (t target) marshal(b *manifest.Bundle, own *manifest.Signature) ([]byte, error) {
	if t.plain {
		return b.MarshalSigstore(own)
	}
	return b.Marshal()
}

// A job is one bundle on its way, with all that earlier runs did for it.
type job struct {
	bundle       *manifest.Bundle
	progressPath string
	logged       map[string][]string
}

const progressVersion = 1

// progress is the hidden file from which a run resumes. It stays after
// success, since a bundle does not say at which URL an entry was made.
type progress struct {
	Version int            `json:"version"`
	Bundle  jsontext.Value `json:"bundle"`
	// Logged holds the entryName of each entry, by the name of its log.
	Logged map[string][]string `json:"logged"`
}

func (p *Publisher) resume(b *manifest.Bundle, to target) (*job, error) {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %s", p.Signer.id, b.Payload))
	j := &job{
		bundle:       &manifest.Bundle{PayloadType: b.PayloadType, Payload: b.Payload},
		progressPath: filepath.Join(cmp.Or(p.ProgressDir, filepath.Dir(to.path)), fmt.Sprintf(".rvctl-progress-%x", sum[:8])),
		logged:       map[string][]string{},
	}
	existing, err := p.existingSignatures(b, to)
	if err != nil {
		return nil, err
	}
	for _, signature := range slices.Concat(existing, b.Signatures) {
		if err := j.bundle.Add(signature); err != nil {
			return nil, err
		}
	}
	if err := j.load(p.Signer); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w; if you delete that file, the release may be signed and logged a second time", err)
	}
	return j, nil
}

// existingSignatures returns those of the bundle at the target, which must not be lost.
func (p *Publisher) existingSignatures(b *manifest.Bundle, to target) ([]*manifest.Signature, error) {
	data, err := input.ReadFile(to.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	existing, err := manifest.ParseBundle(data)
	if err != nil || !samePayload(existing, b) {
		return nil, fmt.Errorf("%s exists with other content, and is never replaced; use a new version, or another --out", to.path)
	}
	if own, _ := p.Signer.find(existing); own == nil && !to.shared {
		return nil, fmt.Errorf("%s exists with another signer, and is never replaced; add yours with `rvctl sign`, or use another --out", to.path)
	}
	return existing.Signatures, nil
}

func samePayload(a, b *manifest.Bundle) bool {
	return a.PayloadType == b.PayloadType && bytes.Equal(a.Payload, b.Payload)
}

// load takes the signer's own work from the progress file.
func (j *job) load(signer *Signer) error {
	data, err := input.ReadFile(j.progressPath)
	if err != nil {
		return err
	}
	var saved progress
	if err := input.JSON(data, &saved); err != nil {
		return input.FileError(j.progressPath, err)
	}
	if saved.Version != progressVersion {
		return fmt.Errorf("%s: has version %d, and this rvctl reads only %d", j.progressPath, saved.Version, progressVersion)
	}
	earlier, err := manifest.ParseBundle(saved.Bundle)
	if err != nil || !samePayload(earlier, j.bundle) {
		return fmt.Errorf("%s: is damaged", j.progressPath)
	}
	own, _ := signer.find(earlier)
	if have, _ := signer.find(j.bundle); own == nil || have != nil && !bytes.Equal(have.Bytes, own.Bytes) {
		return nil
	}
	if saved.Logged != nil {
		j.logged = saved.Logged
	}
	return j.bundle.Add(own)
}

func (j *job) save() error {
	bundle, err := j.bundle.Marshal()
	if err != nil {
		return err
	}
	data, err := json.Marshal(progress{progressVersion, bundle, j.logged}, json.Deterministic(true))
	if err != nil {
		return err
	}
	return atomicfile.Write(j.progressPath, data, 0o644)
}

// entryName is the same for any two proofs of one entry.
func entryName(e *rekor.Entry) string {
	origin, _, _ := strings.Cut(e.GetInclusionProof().GetCheckpoint().GetEnvelope(), "\n")
	return fmt.Sprintf("%s #%d", origin, e.GetLogIndex())
}

func (j *job) entryIn(log rekor.Writer, own *manifest.Signature) *rekor.Entry {
	for _, entry := range own.Entries {
		if slices.Contains(j.logged[log.Name()], entryName(entry)) {
			return entry
		}
	}
	return nil
}

// add keeps an earlier proof of the same entry, so that a repeat changes no byte of the bundle.
func (j *job) add(log rekor.Writer, own *manifest.Signature, entry *rekor.Entry) {
	j.logged[log.Name()] = append(j.logged[log.Name()], entryName(entry))
	if !slices.ContainsFunc(own.Entries, func(have *rekor.Entry) bool { return entryName(have) == entryName(entry) }) {
		own.Entries = append(own.Entries, entry)
	}
}
