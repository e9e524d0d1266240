package kbsapi

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/store"
)

const (
	protocolVersion = "0.4.0"

	maxAuthSize   = 16 << 10
	maxAttestSize = 2 << 20 // as in Trustee
	// Every connection may bring a small body at once, but only a few a larger one.
	smallBody       = 256 << 10
	maxReadingLarge = 32

	// nonceMargin keeps a used nonce on record past its expiry, for a call in progress and a replica whose clock is behind.
	nonceMargin = 2 * time.Minute
)

func (s *Service) auth(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Version string `json:"version"`
		TEE     string `json:"tee"`
	}
	if err := api.ReadJSON(w, r, maxAuthSize, &body); err != nil {
		return err
	}
	if body.Version != protocolVersion {
		return fmt.Errorf("the guest speaks version %.40q of the protocol, and this server %s; use a guest of Trustee v0.14 or later", body.Version, protocolVersion)
	}
	if _, err := appraise.BuiltinSource(body.TEE); err != nil {
		return fault.Refuse(api.UnsupportedTEE, "%v", err)
	}
	expires := time.Now().Add(nonceLifetime)
	cookie := s.key.newCookie(body.TEE, expires)
	http.SetCookie(w, &http.Cookie{Name: cookieName, Value: cookie, Expires: expires, HttpOnly: true})
	return api.Reply(w, api.JSON, claims.Text(map[string]string{"nonce": s.key.nonce(cookie), "extra-params": ""}))
}

// attest gives a token whatever the verdict, as Trustee does: a resource policy may ask for less than affirming.
func (s *Service) attest(w http.ResponseWriter, r *http.Request) error {
	ctx := r.Context()
	c, err := s.key.challengeOf(r)
	if err != nil {
		return err
	}
	if !time.Now().Before(c.expires) {
		return fault.Refuse(badSession, "the nonce has expired; call auth for another")
	}
	if r.ContentLength < 0 || r.ContentLength > smallBody {
		if err := s.readingLarge.take(ctx); err != nil {
			return err
		}
		defer s.readingLarge.leave()
	}
	body, err := api.ReadBody(w, r, maxAttestSize)
	if err != nil {
		return err
	}
	token, err := s.begin(r, c, string(body))
	if err != nil {
		return err
	}
	return api.Reply(w, api.JSON, claims.Text(map[string]string{"token": token}))
}

// begin makes a session of the answer to a challenge, and returns its token.
func (s *Service) begin(r *http.Request, c challenge, request string) (string, error) {
	ctx := r.Context()
	if err := s.working.take(ctx); err != nil {
		return "", err
	}
	defer s.working.leave()
	snapshot, err := s.attestation.Follower.Current(ctx)
	if err != nil {
		return "", err
	}
	record := store.Session{Nonce: c.nonce, TEE: c.tee, Request: request, KeptUntil: c.expires.Add(nonceMargin)}
	verified := time.Now()
	g, err := s.judge(ctx, snapshot, &record)
	if err != nil {
		return "", err
	}
	set, err := claimsOf(g.Token)
	if err != nil {
		return "", api.ServerSide(err)
	}
	number, _ := set["exp"].(json.Number)
	expiry, err := number.Int64()
	if err != nil {
		return "", api.ServerSide(err)
	}
	record.Token, record.Ends = s.key.tokenID(g.Token), time.Unix(expiry, 0)
	if record.Ends.After(record.KeptUntil) {
		record.KeptUntil = record.Ends
	}
	if err := s.sessions.add(ctx, snapshot.Store, &session{record, g.Affirmed}); err != nil {
		return "", err
	}
	s.recent.add(&record, g.proof, verified)
	return g.Token, nil
}

// claimsOf reads a token that this server has just signed.
func claimsOf(token string) (map[string]any, error) {
	parts := strings.Split(token, ".")
	if len(parts) != 3 {
		return nil, errors.New("the signer made no JWT")
	}
	payload, err := base64.RawURLEncoding.DecodeString(parts[1])
	if err != nil {
		return nil, err
	}
	return claims.DecodeObject(payload)
}
