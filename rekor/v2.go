package rekor

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strconv"
	"time"

	commonpb "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	dssepb "github.com/sigstore/protobuf-specs/gen/pb-go/dsse"
	rekorpb "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"
	tilespb "github.com/sigstore/rekor-tiles/v2/pkg/generated/protobuf"
	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/sigstore/sigstore/pkg/signature/options"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/web"
)

// serverV2 speaks Rekor v2's REST API. The client in rekor-tiles hides the
// X-Log-Index header of a 409, without which an upload cannot be repeated.
type serverV2 struct {
	base  string
	tiles *tiles
}

func (v *serverV2) Name() string { return web.Redact(v.base) }
func (v *serverV2) Version() int { return 2 }

func (v *serverV2) CheckListed(ctx context.Context, trusted []*Log) error {
	return checkListed(ctx, v.tiles.location, trusted)
}

func newServerV2(base, readURL string) (*serverV2, error) {
	t, err := newTiles(cmp.Or(readURL, base))
	return &serverV2{base, t}, err
}

func (v *serverV2) Append(ctx context.Context, s Submission) (*Entry, error) {
	reply, err := v.upload(ctx, s)
	if err != nil {
		return nil, err
	}
	switch reply.Status {
	case http.StatusOK, http.StatusCreated:
		const maxValues = 10_000 // protojson has no bound of its own
		if err := input.JSONWithin(reply.Body, &struct{}{}, maxValues); err != nil {
			return nil, fault.Unfinished(fmt.Errorf("the reply from %s: %w", reply.URL, err))
		}
		entry := &Entry{}
		if err := (protojson.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(reply.Body, entry); err != nil {
			return nil, fault.Unfinished(fmt.Errorf("the reply from %s: %w", reply.URL, err))
		}
		return entry, nil
	case http.StatusConflict:
		index, err := strconv.ParseInt(reply.Header.Get("X-Log-Index"), 10, 64)
		if err != nil || index < 0 {
			return nil, errConflictWithoutPlace(reply)
		}
		return v.earlierEntry(ctx, s, index)
	}
	return nil, cmp.Or(errIfStatic(ctx, v.base, reply), reply.Err())
}

func (v *serverV2) upload(ctx context.Context, s Submission) (*web.Reply, error) {
	hashed, err := hashedRekordRequest(s)
	if err != nil {
		return nil, err
	}
	if s.PreferDSSE {
		//nolint:staticcheck // old servers are the point
		reply, err := v.post(ctx, "dsseRequestV002", &tilespb.DSSERequestV002{
			Envelope:  &dssepb.Envelope{Payload: s.Payload, PayloadType: s.PayloadType, Signatures: []*dssepb.Signature{{Sig: s.Signature}}},
			Verifiers: []*tilespb.Verifier{hashed.GetSignature().GetVerifier()},
		})
		if err != nil || reply.Status != http.StatusBadRequest {
			return reply, err
		}
	}
	return v.post(ctx, "hashedRekordRequestV002", hashed)
}

func (v *serverV2) post(ctx context.Context, kind string, request proto.Message) (*web.Reply, error) {
	body, err := protojson.Marshal(request)
	if err != nil {
		return nil, err
	}
	return web.Post(ctx, v.base+"/api/v2/log/entries", fmt.Appendf(nil, `{%q:%s}`, kind, body))
}

func hashedRekordRequest(s Submission) (*tilespb.HashedRekordRequestV002, error) {
	algorithm, err := signature.GetDefaultAlgorithmDetails(s.Key, options.WithED25519ph())
	if err != nil {
		return nil, err
	}
	der, err := s.verifierDER()
	if err != nil {
		return nil, err
	}
	verifier := &tilespb.Verifier{
		KeyDetails: algorithm.GetSignatureAlgorithm(),
		Verifier:   &tilespb.Verifier_PublicKey{PublicKey: &tilespb.PublicKey{RawBytes: der}},
	}
	if s.Certificate != nil {
		verifier.Verifier = &tilespb.Verifier_X509Certificate{X509Certificate: &commonpb.X509Certificate{RawBytes: der}}
	}
	return &tilespb.HashedRekordRequestV002{
		Digest:    pki.NewMessage(s.PayloadType, s.Payload).Digest(algorithm.GetHashType()),
		Signature: &tilespb.Signature{Content: s.Signature, Verifier: verifier},
	}, nil
}

// earlierEntry answers a 409, which gives an index and no proof.
func (v *serverV2) earlierEntry(ctx context.Context, s Submission, index int64) (*Entry, error) {
	checkpoint, err := v.awaitIndex(ctx, uint64(index))
	for _, known := range s.Known {
		sameLog := err != nil || rekorapi.OriginOf(known) == checkpoint.Origin
		if known.GetLogIndex() == index && sameLog {
			return known, nil
		}
	}
	if err == nil {
		return v.tiles.provenEntry(ctx, checkpoint, uint64(index))
	}
	return nil, fault.Unfinished(fmt.Errorf("the signature is in the log already, at index %d, but its proof cannot be read: %w\n"+
		"Run the command again with --rekor-read-url and the URL or folder of the log's tiles", index, err))
}

// awaitIndex waits for a checkpoint that covers an entry which the log has taken.
func (v *serverV2) awaitIndex(ctx context.Context, index uint64) (*Checkpoint, error) {
	const poll, patience = 200 * time.Millisecond, 30 * time.Second
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(poll) {
		text, err := v.tiles.checkpoint(ctx)
		if err != nil {
			return nil, err
		}
		if checkpoint, err := parseCheckpoint(text); err != nil || checkpoint.Size > index {
			return checkpoint, err
		}
	}
	return nil, fmt.Errorf("no checkpoint covered it within %s", patience)
}

// provenEntry builds the entry that Rekor v2 would have returned for an index.
// Tiles do not give the log's ID, so the entry has only its first four bytes.
func (t *tiles) provenEntry(ctx context.Context, c *Checkpoint, index uint64) (*Entry, error) {
	canonical, err := t.Body(ctx, c, index)
	if err != nil {
		return nil, err
	}
	hashes, err := t.inclusionProof(ctx, c, index)
	if err != nil {
		return nil, err
	}
	body, err := ParseBody(canonical)
	if err != nil {
		return nil, fault.Refuse("entry-kind", "log entry %d: %v", index, err)
	}
	return &Entry{
		LogIndex:          int64(index),
		LogId:             &commonpb.LogId{KeyId: c.keyHint()},
		KindVersion:       &rekorpb.KindVersion{Kind: body.Kind, Version: body.Version},
		CanonicalizedBody: canonical,
		InclusionProof: &rekorpb.InclusionProof{
			LogIndex: int64(index), TreeSize: int64(c.Size), RootHash: c.Root[:], Hashes: hashes,
			Checkpoint: &rekorpb.Checkpoint{Envelope: c.Text},
		},
	}, nil
}
