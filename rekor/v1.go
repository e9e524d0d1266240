package rekor

import (
	"context"
	"encoding/pem"
	"fmt"
	"net/http"
	"regexp"

	"github.com/go-json-experiment/json"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/rekorv1"
	"github.com/rvctl/rvctl/internal/web"
)

// serverV1 speaks Rekor v1's REST API. Rekor's generated client reads replies
// of any size and follows redirects anywhere, so these few calls are made here.
type serverV1 struct{ base string }

func (v *serverV1) Name() string { return web.Redact(v.base) }
func (v *serverV1) Version() int { return 1 }

func (v *serverV1) CheckListed(ctx context.Context, trusted []*Log) error {
	return checkListed(ctx, v.base, trusted)
}

var finalUUID = regexp.MustCompile(`(^|/)([0-9a-f]{80}|[0-9a-f]{64})$`)

func (v *serverV1) Append(ctx context.Context, s Submission) (*Entry, error) {
	request, err := requestV1(s)
	if err != nil {
		return nil, err
	}
	reply, err := web.Post(ctx, v.base+"/api/v1/log/entries", request)
	if err != nil {
		return nil, err
	}
	if reply.Status == http.StatusConflict {
		// Of Location only the entry's name is used, so it cannot lead to another host.
		earlier := finalUUID.FindStringSubmatch(reply.Header.Get("Location"))
		if earlier == nil {
			return nil, errConflictWithoutPlace(reply)
		}
		found, err := v.entry(ctx, earlier[2])
		if err != nil {
			return nil, fault.Unfinished(fmt.Errorf("the signature is in the log already, but its entry cannot be fetched: %w", err))
		}
		return found.Entry, nil
	}
	created, err := parseReplyV1(reply)
	if err != nil {
		return nil, err
	}
	return created.Entry, nil
}

func requestV1(s Submission) ([]byte, error) {
	der, err := s.verifierDER()
	if err != nil {
		return nil, err
	}
	verifier := &pem.Block{Type: "PUBLIC KEY", Bytes: der}
	if s.Certificate != nil {
		verifier.Type = "CERTIFICATE"
	}
	// The entry holds a hash of these very bytes. If they varied, as protojson's
	// do on purpose, a repeated upload would make a second entry.
	type signature struct {
		Sig []byte `json:"sig"`
	}
	envelope, err := json.Marshal(struct {
		Payload     []byte      `json:"payload"`
		PayloadType string      `json:"payloadType"`
		Signatures  []signature `json:"signatures"`
	}{s.Payload, s.PayloadType, []signature{{s.Signature}}})
	if err != nil {
		return nil, err
	}

	var request struct {
		Kind       string `json:"kind"`
		APIVersion string `json:"apiVersion"`
		Spec       struct {
			ProposedContent struct {
				Envelope  string   `json:"envelope"`
				Verifiers [][]byte `json:"verifiers"`
			} `json:"proposedContent"`
		} `json:"spec"`
	}
	request.Kind, request.APIVersion = "dsse", "0.0.1"
	request.Spec.ProposedContent.Envelope = string(envelope)
	request.Spec.ProposedContent.Verifiers = [][]byte{pem.EncodeToMemory(verifier)}
	return json.Marshal(request)
}

func (v *serverV1) entry(ctx context.Context, uuid string) (*rekorv1.Reply, error) {
	reply, err := web.Get(ctx, v.base+"/api/v1/log/entries/"+uuid, nil)
	if err != nil {
		return nil, err
	}
	return parseReplyV1(reply)
}

func parseReplyV1(reply *web.Reply) (*rekorv1.Reply, error) {
	if reply.Status != http.StatusOK && reply.Status != http.StatusCreated {
		return nil, reply.Err()
	}
	parsed, err := rekorv1.Parse(reply.Body)
	if err != nil {
		return nil, fault.Unfinished(fmt.Errorf("the reply from %s: %w", reply.URL, err))
	}
	return parsed, nil
}

// A Hit is an entry that Rekor v1's index found. Anyone can put one there.
type Hit struct {
	Entry *Entry
	// Payload is set for the kinds of entry whose payload the server keeps.
	Payload []byte
}

// maxHits bounds one search, whose every hit costs a request.
const maxHits = 1000

// SearchByHash returns the entries that a Rekor v1 server has indexed under a
// SHA-256 in hex. The index is no part of the tree, so hits may be missing.
func SearchByHash(ctx context.Context, url, sha256Hex string) ([]Hit, error) {
	base, err := web.BaseURL(url)
	if err != nil {
		return nil, err
	}
	query, err := json.Marshal(map[string]string{"hash": "sha256:" + sha256Hex})
	if err != nil {
		return nil, err
	}
	v := &serverV1{base}
	uuids, err := v.search(ctx, query)
	if err != nil {
		return nil, err
	}
	hits := make([]Hit, len(uuids))
	for i, uuid := range uuids {
		found, err := v.entry(ctx, uuid)
		if err != nil {
			return nil, err
		}
		hits[i] = Hit{Entry: found.Entry, Payload: found.Attestation}
	}
	return hits, nil
}

func (v *serverV1) search(ctx context.Context, query []byte) (uuids []string, err error) {
	reply, err := web.Post(ctx, v.base+"/api/v1/index/retrieve", query)
	switch {
	case err != nil:
		return nil, err
	case reply.Status != http.StatusOK:
		return nil, fmt.Errorf("%w; only Rekor v1 has an index", reply.Err())
	case input.CountsOver(reply.Body, maxHits):
		return nil, fmt.Errorf("%s found more than the limit of %d entries", reply.URL, maxHits)
	}
	if err := input.JSON(reply.Body, &uuids); err != nil {
		return nil, fault.Unfinished(fmt.Errorf("the reply from %s: %w", reply.URL, err))
	}
	for i, uuid := range uuids {
		match := finalUUID.FindStringSubmatch(uuid)
		if match == nil {
			return nil, fault.Unfinished(fmt.Errorf("the reply from %s: %.80q is not the name of an entry", reply.URL, uuid))
		}
		uuids[i] = match[2]
	}
	return uuids, nil
}
