package rekor

import (
	"context"
	"encoding/pem"
	"fmt"
	"net/http"

	"github.com/go-json-experiment/json"
	"github.com/go-openapi/strfmt"
	"github.com/sigstore/rekor/pkg/generated/models"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/web"
)

// serverV1 is the [Writer] of Rekor v1.
type serverV1 struct{ base string }

func (v *serverV1) Name() string { return web.Redact(v.base) }
func (v *serverV1) Version() int { return 1 }

func (v *serverV1) CheckListed(ctx context.Context, trusted []*Log) error {
	return checkListed(ctx, v.base, trusted)
}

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
		earlier := rekorapi.FinalUUID(reply.Header.Get("Location"))
		if earlier == "" {
			return nil, errConflictWithoutPlace(reply)
		}
		found, err := rekorapi.FetchV1(ctx, v.base, earlier)
		if err != nil {
			return nil, fault.Unfinished(fmt.Errorf("the signature is in the log already, but its entry cannot be fetched: %w", err))
		}
		return found.Entry, nil
	}
	if err := errIfStatic(ctx, v.base, reply); err != nil {
		return nil, err
	}
	created, err := rekorapi.ParseReplyV1(reply)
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
	content := &models.DSSEV001SchemaProposedContent{Envelope: new(string(envelope)), Verifiers: []strfmt.Base64{pem.EncodeToMemory(verifier)}}
	return models.DSSE{APIVersion: new("0.0.1"), Spec: models.DSSEV001Schema{ProposedContent: content}}.MarshalJSON()
}
