package rekor

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/transparency-dev/tessera"
	"golang.org/x/mod/sumdb/note"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/web"
)

const witnessPatience = 25 * time.Second

// Witnesses are those whom an embedded log asks to cosign, and how many of them must.
type Witnesses struct{ group tessera.WitnessGroup }

// ParseWitnesses reads a policy in Sigsum's format, with a verifier key and a URL for each witness:
//
//	witness a witness-a.example+d3188955+BPn… https://witness-a.example
//	witness b witness-b.example+0a1f64c2+BKq… https://witness-b.example
//	group both all a b
//	quorum both
func ParseWitnesses(policy []byte) (*Witnesses, error) {
	group, err := tessera.NewWitnessGroupFromPolicy(policy)
	if err != nil {
		return nil, fmt.Errorf("%w; write lines such as `witness NAME VERIFIER-KEY URL` and `quorum NAME`", err)
	}
	for url := range group.Endpoints() {
		if _, err := web.BaseURL(url); err != nil {
			return nil, err
		}
	}
	return &Witnesses{group}, nil
}

// VerifierKey returns the log's key as witnesses take it, NAME+HASH+BASE64.
func (e *Embedded) VerifierKey() string {
	key, _ := note.NewEd25519VerifierKey(e.origin, e.key.Public().(ed25519.PublicKey)) // fails only for a key of another length
	return key
}

// Cosigned reports whether the checkpoint in entry has the cosignatures that the
// log now collects. If not, [Embedded.Append] gives the entry again with one that has.
func (e *Embedded) Cosigned(entry *Entry) bool {
	return e.witnesses == nil || e.witnesses.group.Satisfied([]byte(entry.GetInclusionProof().GetCheckpoint().GetEnvelope()))
}

// checkWitnessesAreNamed catches a job that forgets them, whose revocation no site would take.
func (e *Embedded) checkWitnessesAreNamed(latest *Checkpoint) error {
	if e.witnesses == nil && strings.Count(latest.Text, "\n— ") > 1 {
		return fmt.Errorf("witnesses cosign the log in %s, and verifiers may refuse an entry without them; "+
			"give --log-witnesses FILE, which may say `quorum none` to do without", e.dir)
	}
	return nil
}

// cosigned returns the tree's checkpoint with the cosignatures of a quorum.
func (a *appender) cosigned(ctx context.Context) ([]byte, error) {
	ctx, stop := web.WithPatience(ctx, witnessPatience)
	defer stop()
	replies := &witnessReplies{RoundTripper: web.Transport(ctx)}
	cosign := tessera.NewAppendOptions().
		WithCheckpointSigner(a.signer).
		WithWitnesses(a.witnesses.group, &tessera.WitnessOptions{Timeout: witnessPatience}).
		CheckpointPublisher(a.reader, &http.Client{Transport: replies, CheckRedirect: noRedirect})
	text, err := cosign(ctx, a.tree.Size, a.tree.Root[:])
	switch {
	case err == nil:
		return text, nil
	case replies.unanswered.Load():
		return nil, fault.Unfinished(fmt.Errorf("too few witnesses answered: %w", err))
	case replies.unknownLog.Load():
		return nil, fault.Refuse("witnesses", "%v\nAsk the witness to follow the log %s, whose key is %s", err, a.origin, a.VerifierKey())
	}
	return nil, fault.Refuse("witnesses", "%v\nIf the witness has seen more of the log than %s holds, %s; otherwise check its key in the policy", err, a.dir, restore)
}

func noRedirect(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }

// witnessReplies notes why witnesses fail, as Tessera's errors are only text.
type witnessReplies struct {
	http.RoundTripper
	unanswered, unknownLog atomic.Bool
}

func (w *witnessReplies) RoundTrip(request *http.Request) (*http.Response, error) {
	reply, err := w.RoundTripper.RoundTrip(request)
	if err != nil || reply.StatusCode == http.StatusTooManyRequests || reply.StatusCode >= http.StatusInternalServerError {
		w.unanswered.Store(true)
	} else if reply.StatusCode == http.StatusNotFound || reply.StatusCode == http.StatusForbidden {
		w.unknownLog.Store(true)
	}
	return reply, err
}
