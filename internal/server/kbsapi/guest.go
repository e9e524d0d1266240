package kbsapi

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/attestapi"
	"github.com/rvctl/rvctl/internal/server/follower"
	"github.com/rvctl/rvctl/store"
)

// A proof is verified claims, and the key that their evidence is bound to.
type proof struct {
	attesters []*appraise.Attester
	key       *guestKey
}

// A guest is a proof, and the verdict on it for one request.
type guest struct {
	*proof
	*attestapi.Verdict
}

var errNotAffirming = fault.Refuse(notAffirming, "the guest is not affirmed now; the server's log says why")

// An attestBody is what a guest sends to attest.
type attestBody struct {
	InitData *struct {
		Format string `json:"format"`
		Body   string `json:"body"`
	} `json:"init-data"`
	Runtime struct {
		Nonce string  `json:"nonce"`
		Key   wireKey `json:"tee-pubkey"`
	} `json:"runtime-data"`
	Evidence struct {
		Primary jsontext.Value `json:"primary_evidence"`
		// Additional is empty, or the text of a JSON object with a member for each TEE.
		Additional string `json:"additional_evidence"`
	} `json:"tee-evidence"`
}

// judge is the only way to a guest. It appraises a session's claims as of now.
func (s *Service) judge(ctx context.Context, snapshot *follower.Snapshot, session *store.Session) (g *guest, err error) {
	g = &guest{proof: s.recent.find(session, time.Now())}
	if g.proof == nil {
		if g.proof, err = s.verify(ctx, session); err != nil {
			return nil, err
		}
	}
	if g.Verdict, err = s.attestation.Judge(ctx, snapshot, g.attesters); err != nil {
		return nil, err
	}
	return g, nil
}

func (s *Service) verify(ctx context.Context, session *store.Session) (*proof, error) {
	var body attestBody
	if err := input.JSON([]byte(session.Request), &body); err != nil {
		return nil, fmt.Errorf("the body: %w", err)
	}
	if body.Runtime.Nonce != session.Nonce {
		return nil, fault.Refuse(badSession, "the nonce in runtime-data is not this session's")
	}
	key, err := body.Runtime.Key.parse()
	if err != nil {
		return nil, fmt.Errorf("tee-pubkey: %w", err)
	}
	pieces, err := body.pieces(session, key)
	if err != nil {
		return nil, err
	}
	attesters, err := s.attestation.VerifyGuest(ctx, pieces)
	if err != nil {
		return nil, err
	}
	return &proof{attesters, key}, nil
}

// pieces says what each piece of evidence must be bound to. The primary also covers the others.
func (b *attestBody) pieces(session *store.Session, key *guestKey) ([]attestapi.Evidence, error) {
	bound := map[string]any{"nonce": session.Nonce, "tee-pubkey": key.members}
	forDevices := claims.Text(bound)
	bound["additional-evidence"] = b.Evidence.Additional
	pieces := []attestapi.Evidence{{TEE: session.TEE, Content: b.Evidence.Primary, RuntimeJSON: claims.Text(bound)}}
	if b.Evidence.Primary == nil {
		return nil, errors.New("tee-evidence has no primary_evidence")
	}
	if b.InitData != nil {
		if b.InitData.Format != "toml" {
			return nil, fmt.Errorf("init-data has the format %.40q, and only toml is read", b.InitData.Format)
		}
		pieces[0].InitDataTOML = &b.InitData.Body
	}
	if b.Evidence.Additional == "" {
		return pieces, nil
	}
	var devices map[string]jsontext.Value
	if input.CountsOver([]byte(b.Evidence.Additional), attestapi.MaxItems) {
		return nil, fmt.Errorf("additional_evidence has more than the limit of %d members", attestapi.MaxItems)
	} else if err := input.JSON([]byte(b.Evidence.Additional), &devices); err != nil {
		return nil, fmt.Errorf("additional_evidence: %w", err)
	}
	for _, tee := range slices.Sorted(maps.Keys(devices)) {
		pieces = append(pieces, attestapi.Evidence{TEE: tee, Content: devices[tee], RuntimeJSON: forDevices})
	}
	return pieces, nil
}

// give answers a guest that has attested. work decides on the store as it is now, and
// what it returns goes out encrypted to the key in that guest's evidence.
func (s *Service) give(w http.ResponseWriter, r *http.Request, work func(*follower.Snapshot, *store.Session) (*guest, []byte, error)) error {
	reply, err := func() (string, error) { // so that a slow reader holds no place
		if err := s.working.take(r.Context()); err != nil {
			return "", err
		}
		defer s.working.leave()
		session, err := s.sessionOf(r)
		if err != nil {
			return "", err
		}
		snapshot, err := s.attestation.Follower.Latest(r.Context())
		if err != nil {
			return "", err
		}
		g, content, err := work(snapshot, session)
		if err != nil {
			return "", err
		}
		reply, err := g.key.encrypt(content)
		return reply, api.ServerSide(err)
	}()
	if err != nil {
		return err
	}
	return api.Reply(w, api.JSON, reply)
}

// sessionOf looks at the cookie, and then at the token. Anolis's guests send that in
// a header of its own when they have an API key for the bearer's.
func (s *Service) sessionOf(r *http.Request) (*store.Session, error) {
	ctx := r.Context()
	snapshot, err := s.attestation.Follower.Current(ctx)
	if err != nil {
		return nil, err
	}
	if c, err := s.key.challengeOf(r); err == nil {
		if session, err := s.sessions.find(ctx, snapshot.Store, c.nonce, ""); session != nil || err != nil {
			return session, err
		}
	}
	token := r.Header.Get("Attestation")
	if scheme, bearer, _ := strings.Cut(r.Header.Get("Authorization"), " "); token == "" && strings.EqualFold(scheme, "Bearer") {
		token = strings.TrimSpace(bearer)
	}
	if token == "" {
		return nil, fault.Refuse(noToken, "the request has no token, and no cookie of a live session; call auth and attest")
	}
	session, err := s.sessions.find(ctx, snapshot.Store, "", s.key.tokenID(token))
	if session == nil && err == nil {
		err = fault.Refuse(badToken, "the token has expired, or did not come from this server's attest; call auth and attest")
	}
	return session, err
}
