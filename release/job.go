package release

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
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

// A job is one signed bundle on its way to the logs.
type job struct {
	bundle *manifest.Bundle
	// progress holds the publisher's own signature, among the bundle's.
	progress
	progressPath string
}

// start returns the job for b, with all that earlier runs did for it. It signs
// only if none of them left a signature that will do.
func (p *Publisher) start(ctx context.Context, b *manifest.Bundle, to target) (j *job, err error) {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %s", p.Signer.id, b.Payload))
	j = &job{progressPath: filepath.Join(cmp.Or(p.ProgressDir, filepath.Dir(to.path)), fmt.Sprintf(".rvctl-progress-%x", sum[:8]))}
	message := pki.NewMessage(b.PayloadType, b.Payload)
	if j.bundle, err = p.joinExisting(b, message, to); err != nil {
		return nil, err
	}
	saved, err := readProgress(j.progressPath)
	if err != nil {
		return nil, fmt.Errorf("%w; if you delete that file, the release may be signed and logged a second time", err)
	}

	candidates := append(slices.Clone(j.bundle.Signatures), saved.signature)
	if to.shared && p.Signer.certificate != nil {
		// Whoever handed the bundle over can have put any name on a certificate.
		candidates = []*manifest.Signature{saved.signature}
	}
	for _, candidate := range candidates {
		earlier := progress{candidate, map[string]*rekor.Entry{}}
		if bytes.Equal(candidate.Bytes, saved.signature.Bytes) {
			earlier.entries = saved.entries
		}
		if p.canFinish(earlier, message) {
			return j, j.adopt(earlier, p.Signer)
		}
	}
	signature, err := p.Signer.signature(ctx, message, p.hash())
	if err != nil {
		return nil, err
	}
	return j, j.adopt(progress{signature, map[string]*rekor.Entry{}}, p.Signer)
}

// joinExisting returns a copy of b that also has the signatures at the target, which must not be lost.
func (p *Publisher) joinExisting(b *manifest.Bundle, message *pki.Message, to target) (*manifest.Bundle, error) {
	joined := &manifest.Bundle{PayloadType: b.PayloadType, Payload: b.Payload}
	if data, err := input.ReadFile(to.path); err == nil {
		joined, err = manifest.ParseBundle(data)
		if err != nil || joined.PayloadType != b.PayloadType || !bytes.Equal(joined.Payload, b.Payload) {
			return nil, fmt.Errorf("%s exists with other content, and is never replaced; %s", to.path, inTheWay(joined, b))
		}
		own := func(s *manifest.Signature) bool { return p.Signer.made(s, message) }
		if !to.shared && !slices.ContainsFunc(joined.Signatures, own) {
			return nil, fmt.Errorf("%s exists with another signer, and is never replaced; add yours with `rvctl sign`, or use another --out", to.path)
		}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, signature := range b.Signatures {
		if err := joined.Add(signature); err != nil {
			return nil, err
		}
	}
	return joined, nil
}

// inTheWay says what a target holds in place of b, and what to do. held is nil if it is no bundle.
func inTheWay(held, b *manifest.Bundle) string {
	const elsewhere = "use another --out"
	if held == nil {
		return "it is no bundle, so " + elsewhere
	}
	if held.PayloadType == manifest.RevocationType {
		return "it holds a revocation, so " + elsewhere
	}
	old, err := manifest.Parse(held.Payload)
	if err != nil || old.Release.ID == "" {
		return elsewhere
	}
	if next, err := manifest.Parse(b.Payload); err == nil && next.Release.String() == old.Release.String() {
		return fmt.Sprintf("it holds a different %s, so use a new version and another --out", old.Release)
	}
	return fmt.Sprintf("it holds %s, so %s", old.Release, elsewhere)
}

// uploadTime is how long a certificate must still last, to be valid when a log takes it.
const uploadTime = time.Minute

// canFinish reports whether an earlier signature is the publisher's, and fit for these logs.
func (p *Publisher) canFinish(earlier progress, message *pki.Message) bool {
	s := earlier.signature
	if !p.Signer.made(s, message) || !signedWith(p.hash(), p.Signer.keyOf(s), message, s.Bytes) {
		return false
	}
	if p.Signer.certificate == nil {
		return true
	}
	certificate, err := x509.ParseCertificate(s.Certificate)
	if err != nil || !bytes.Equal(certificate.AuthorityKeyId, p.Signer.certificate.AuthorityKeyId) {
		return false // it is from another Fulcio than the one asked for now
	}
	if len(s.Timestamps) > 0 || time.Until(certificate.NotAfter) > uploadTime {
		return true
	}
	// Any time that a log or an authority gave it now would be past its certificate's.
	unlogged := func(log rekor.Writer) bool { return earlier.entries[log.Name()] == nil }
	return len(p.TimestampURLs) == 0 && !slices.ContainsFunc(p.Logs, unlogged)
}

// adopt makes a signature the job's own.
func (j *job) adopt(own progress, signer *Signer) error {
	if signer.certificate == nil {
		own.signature.KeyHint = signer.keyHint
	}
	if err := j.bundle.Add(own.signature); err != nil {
		return err
	}
	i := slices.IndexFunc(j.bundle.Signatures, func(s *manifest.Signature) bool {
		return bytes.Equal(s.Bytes, own.signature.Bytes) && (signer.certificate == nil || bytes.Equal(s.Certificate, own.signature.Certificate))
	})
	j.progress = progress{j.bundle.Signatures[i], own.entries}
	return nil
}

func (j *job) save() error { return j.write(j.progressPath) }
