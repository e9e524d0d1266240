package rekor

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/web"
)

// A Writer appends to one log. [NewWriter] and [OpenEmbedded] make one. To change
// what it does, embed it in a type of your own.
type Writer interface {
	// Name tells this log from others, in messages and in a release's progress.
	Name() string
	// Version is the Rekor API whose rules the log follows, 1 or 2.
	Version() int
	// Append returns the log's entry for s, and makes one if there is none.
	// The entry is the log's word: check it with [Submission.Check].
	Append(ctx context.Context, s Submission) (*Entry, error)
	// CheckListed refuses a log that shows itself to be none of trusted, before
	// anything is appended. One that answers no reads, as Rekor v2 may, passes.
	CheckListed(ctx context.Context, trusted []*Log) error

	sealed
}

// sealed keeps other packages from implementing an interface, which can therefore gain methods.
type sealed interface{ seal() }

func (*serverV1) seal()    {}
func (*serverV2) seal()    {}
func (*Embedded) seal()    {}
func (*readerV1) seal()    {}
func (*tiledReader) seal() {}

// A Submission is one signature of one envelope.
type Submission struct {
	PayloadType        string
	Payload, Signature []byte
	Key                crypto.PublicKey
	// Certificate, in DER, is logged in place of Key if it is set.
	Certificate []byte
	// PreferDSSE asks a Rekor v2 server for the dsse kind of entry, which
	// Trustee's script writes. One that has dropped it makes a hashedrekord.
	PreferDSSE bool
	// Known are entries made for this signature before. They spare a Rekor v2
	// writer from reading the log, which it may not be able to do.
	Known []*Entry
}

// Check reports whether entry records s, and has a proof that fits its checkpoint.
func (s Submission) Check(entry *Entry) error {
	body, err := ParseBody(entry.GetCanonicalizedBody())
	if err != nil {
		return fault.Refuse("entry-kind", "log entry %d: %v", entry.GetLogIndex(), err)
	}
	records := func(logged LoggedSignature) bool {
		return bytes.Equal(logged.Bytes, s.Signature) && bytes.Equal(logged.Certificate, s.Certificate) && pki.SameKey(s.Key, logged.PublicKey())
	}
	switch {
	case !body.Covers(s.PayloadType, s.Payload):
		return fault.Refuse("entry-payload", "log entry %d is for another payload", entry.GetLogIndex())
	case !slices.ContainsFunc(body.Signatures, records):
		return fault.Refuse("entry-signature", "log entry %d is for another signature or key", entry.GetLogIndex())
	case entry.GetKindVersion().GetKind() != body.Kind || entry.GetKindVersion().GetVersion() != body.Version:
		return fault.Refuse("entry-kind", "log entry %d is labelled as another kind than it is", entry.GetLogIndex())
	case len(entry.GetLogId().GetKeyId()) == 0:
		return fault.Refuse("unknown-log", "log entry %d does not say which log it is from", entry.GetLogIndex())
	case body.Version == "0.0.2" && entry.GetInclusionProof() != nil && entry.GetInclusionProof().GetLogIndex() != entry.GetLogIndex():
		return fault.Refuse("bad-proof", "log entry %d has the inclusion proof of another index", entry.GetLogIndex())
	}
	return checkProof(entry)
}

func (s Submission) verifierDER() ([]byte, error) {
	if s.Certificate != nil {
		return s.Certificate, nil
	}
	return x509.MarshalPKIXPublicKey(s.Key)
}

// checkListed is [Writer.CheckListed] for the log whose checkpoints are at location.
func checkListed(ctx context.Context, location string, trusted []*Log) error {
	reader, err := OpenReader(ctx, location, nil)
	if err != nil {
		return ctx.Err()
	}
	shards := reader.Checkpoints()
	latest := shards[len(shards)-1]
	for _, log := range trusted {
		if _, err := log.OpenCheckpoint(latest); err == nil && log.ValidAt(time.Now()) {
			return nil
		}
	}
	return errNotListed(rekorapi.Origin(latest))
}

func errNotListed(origin string) error {
	return fault.Refuse("unknown-log", "no trusted root has a current key for the log %.120q", origin)
}

func errConflictWithoutPlace(reply *web.Reply) error {
	return fault.Unfinished(fmt.Errorf("%w, and did not say where the earlier entry is", reply.Err()))
}

// errIfStatic explains a refused upload if base is the copy of a log on a plain web server.
func errIfStatic(ctx context.Context, base string, reply *web.Reply) error {
	refusals := []int{http.StatusForbidden, http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusNotImplemented}
	if !slices.Contains(refusals, reply.Status) || input.IsJSON(reply.Body) || !servesCheckpoint(ctx, base) {
		return nil
	}
	return fmt.Errorf("the log at %s is read-only: it serves its files, and answers an upload with %d %s.\n"+
		"If it is a copy of your own log, give --rekor-url embedded, and this URL as --rekor-read-url; otherwise ask its operator where to upload",
		web.Redact(base), reply.Status, http.StatusText(reply.Status))
}

func servesCheckpoint(ctx context.Context, base string) bool {
	reply, err := web.Get(ctx, base+"/checkpoint", nil)
	if err == nil {
		_, err = parseCheckpoint(string(reply.Body))
	}
	return err == nil
}

// A Server says where a Rekor server is.
type Server struct {
	URL string
	// Version is 1 or 2. With 0, the server is asked.
	Version int
	// ReadURL is the URL or folder of a Rekor v2 log's tiles, if not at URL.
	ReadURL string
}

// NewWriter returns a writer for a Rekor server.
func NewWriter(ctx context.Context, server Server) (Writer, error) {
	base, err := web.BaseURL(server.URL)
	if err != nil {
		return nil, err
	}
	if server.Version == 0 {
		if server.Version, err = askVersion(ctx, base); err != nil {
			return nil, err
		}
	}
	switch server.Version {
	case 1:
		return &serverV1{base}, nil
	case 2:
		return newServerV2(base, server.ReadURL)
	}
	return nil, fmt.Errorf("there is no Rekor API version %d; use 1 or 2", server.Version)
}

// askVersion relies on v1 describing its log where v2 has no route.
func askVersion(ctx context.Context, base string) (int, error) {
	reply, err := web.Get(ctx, base+"/api/v1/log", nil)
	switch {
	case err != nil:
		return 0, err
	case reply.Status == http.StatusOK && bytes.Contains(reply.Body, []byte(`"signedTreeHead"`)):
		return 1, nil
	case reply.Status == http.StatusUnauthorized:
		return 0, reply.Err()
	}
	return 2, nil
}
