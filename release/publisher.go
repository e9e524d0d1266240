package release

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/gofrs/flock"
	"github.com/sigstore/sigstore/pkg/signature"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/sigstore/intoto"
	"github.com/rvctl/rvctl/internal/web"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
)

// A Publisher signs documents and logs the signatures.
type Publisher struct {
	Signer *Signer
	Logs   []rekor.Writer
	// TrustedLogs, if there are any, must include every remote log, and each
	// reply's checkpoint is then checked by its key.
	TrustedLogs []*rekor.Log
	// TimestampURLs are RFC 3161 authorities that stamp the signature.
	TimestampURLs []string
	// PreferDSSE is [rekor.Submission.PreferDSSE].
	PreferDSSE bool
	// ProgressDir keeps what an unfinished run has done. Empty means beside the bundle.
	ProgressDir string
	// BeforeLog, if set, sees the signed bundle, and can stop it from being logged.
	BeforeLog func(*manifest.Bundle) error
}

// Published is a document that is signed, logged and written.
type Published struct {
	Bundle *manifest.Bundle
	// Signature is the publisher's own, among the bundle's.
	Signature *manifest.Signature
	// Entries has that signature's entry in each of the publisher's logs.
	Entries []*rekor.Entry
	// File holds the bytes that were written.
	File []byte
}

// Publish signs and logs b, and writes the bundle to path. A bundle that is
// there already must have the same payload and this signer.
func (p *Publisher) Publish(ctx context.Context, b *manifest.Bundle, path string) (*Published, error) {
	return p.publish(ctx, b, target{path: path})
}

// Cosign is [Publisher.Publish] for a bundle that others have signed.
func (p *Publisher) Cosign(ctx context.Context, b *manifest.Bundle, path string) (*Published, error) {
	return p.publish(ctx, b, target{path: path, shared: true})
}

// PublishStatement publishes m as an in-toto Statement, in a plain Sigstore
// bundle that cosign and sigstore-go can verify.
func (p *Publisher) PublishStatement(ctx context.Context, m *manifest.Manifest, path string) (*Published, error) {
	payload, err := intoto.OfRelease(m)
	if err != nil {
		return nil, err
	}
	standard := *p
	standard.PreferDSSE, standard.BeforeLog = false, nil // sigstore-go cannot read that kind of entry
	return standard.publish(ctx, &manifest.Bundle{PayloadType: manifest.StatementType, Payload: payload}, target{path: path, plain: true})
}

// check reports what would make a log refuse the signer, or a verifier the signature.
func (p *Publisher) check() error {
	if p.Signer == nil || len(p.Logs) == 0 {
		return errors.New("a publisher needs a signer and a log")
	}
	_, isEd25519 := p.Signer.key.(ed25519.PublicKey)
	if _, err := signature.GetDefaultAlgorithmDetails(p.Signer.key); err != nil {
		return fmt.Errorf("no log takes %s: use P-256, P-384, P-521, Ed25519, or RSA of 2048, 3072 or 4096 bits", p.Signer.id)
	}
	for _, log := range p.Logs {
		switch hash := p.Signer.hashFor(log.Version()); {
		case log.Version() == 1 && hash != crypto.SHA256 && !isEd25519:
			return fmt.Errorf("%s is Rekor v1, which refuses the SHA-384 or SHA-512 that rvctl signs with on P-384 and P-521; use P-256 or RSA, or a Rekor v2 log", log.Name())
		case hash != p.hash():
			return errors.New("one Ed25519 signature cannot go to both Rekor v1, which takes only its plain form, and v2, which takes only its prehashed one; use P-256")
		case isEd25519 && p.Signer.inKMS && log.Version() == 2:
			return fmt.Errorf("%s takes Ed25519 only in its prehashed form, which a KMS plugin cannot be asked for; use P-256", log.Name())
		}
	}
	for _, url := range p.TimestampURLs {
		if _, err := web.BaseURL(url); err != nil {
			return err
		}
	}
	keepsTime := slices.ContainsFunc(p.Logs, func(log rekor.Writer) bool { return log.Version() == 1 })
	if p.Signer.certificate != nil && len(p.TimestampURLs) == 0 && !keepsTime {
		return errors.New("a keyless signature needs a timestamp, as this log keeps no time; use --timestamp-url, --signing-config or --sigstore")
	}
	return nil
}

// hash returns the hash to sign with. check has seen that all logs want the same.
func (p *Publisher) hash() crypto.Hash { return p.Signer.hashFor(p.Logs[0].Version()) }

func (p *Publisher) publish(ctx context.Context, b *manifest.Bundle, to target) (*Published, error) {
	if err := p.check(); err != nil {
		return nil, err
	}
	unlock, err := lockFolder(ctx, filepath.Dir(to.path))
	if err != nil {
		return nil, err
	}
	defer unlock()

	job, err := p.start(ctx, b, to)
	if err != nil {
		return nil, err
	}
	if len(job.signature.Timestamps) == 0 {
		for _, url := range p.TimestampURLs {
			if err := stamp(ctx, url, job.signature); err != nil {
				return nil, err
			}
		}
	}
	if err := p.lastChecks(ctx, job); err != nil {
		return nil, err
	}

	published := &Published{Bundle: job.bundle, Signature: job.signature}
	for _, log := range p.Logs {
		if err := p.logOnce(ctx, job, log); err != nil {
			return nil, fmt.Errorf("logging in %s: %w", log.Name(), err)
		}
		published.Entries = append(published.Entries, job.entries[log.Name()])
	}
	if published.File, err = to.marshal(job.bundle, job.signature); err != nil {
		return nil, err
	}
	return published, atomicfile.Write(to.path, published.File, 0o644)
}

// lockFolder creates dir, and keeps other runs from writing a bundle there.
func lockFolder(ctx context.Context, dir string) (unlock func(), err error) {
	_, statErr := os.Stat(dir)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, fmt.Errorf("cannot create the output folder: %w", err)
	}
	lock := flock.New(dir, flock.SetFlag(os.O_RDONLY))
	if _, err := lock.TryLockContext(ctx, 5*time.Millisecond); err != nil {
		return nil, fault.Unfinished(fmt.Errorf("cannot lock %s: %w", dir, err))
	}
	return func() {
		if statErr != nil {
			_ = os.Remove(dir) // only if nothing came of the run, and it is still empty
		}
		_ = lock.Unlock()
	}, nil
}

// lastChecks come before the step that cannot be undone.
func (p *Publisher) lastChecks(ctx context.Context, j *job) error {
	const entrySize = 16 << 10 // generous, for a proof and a certificate
	file, err := j.bundle.Marshal()
	if err != nil {
		return err
	}
	if len(file)+len(p.Logs)*(len(j.bundle.Payload)*4/3+entrySize) > input.MaxSize {
		return fmt.Errorf("the bundle would be %w, which no verifier reads; split the release", input.ErrTooLarge)
	}
	for _, log := range p.Logs {
		if _, isEmbedded := log.(*rekor.Embedded); isEmbedded || len(p.TrustedLogs) == 0 || j.entries[log.Name()] != nil {
			continue
		}
		if err := log.CheckListed(ctx, p.TrustedLogs); err != nil {
			return fmt.Errorf("nothing was logged, because %w", err)
		}
	}
	if p.BeforeLog == nil {
		return nil
	}
	return p.BeforeLog(j.bundle)
}
