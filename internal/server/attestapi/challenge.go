package attestapi

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/trustee"
)

const challengeLifetime = 5 * time.Minute

// challenge is empty upstream. Anolis gives a nonce and a JWT, which a guest puts
// in its runtime data to show that its evidence is recent. Anyone can ask for one,
// so it is not signed with the key that relying parties trust.
func (s *Service) challenge() (string, error) {
	if s.Trustee != trustee.Anolis {
		return "", nil
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.HS256, Key: s.ChallengeKey}, (&jose.SignerOptions{}).WithType("JWT"))
	if err != nil {
		return "", api.ServerSide(err)
	}
	var random [32]byte
	_, _ = rand.Read(random[:]) // never fails
	nonce, now := base64.StdEncoding.EncodeToString(random[:]), time.Now()
	token, err := jwt.Signed(signer).Claims(struct {
		Nonce   string `json:"nonce"`
		Issued  int64  `json:"iat"`
		Expires int64  `json:"exp"`
	}{nonce, now.Unix(), now.Add(challengeLifetime).Unix()}).Serialize()
	return fmt.Sprintf(`{"nonce":%q,"extra-params":{"jwt":%q}}`, nonce, token), api.ServerSide(err)
}

// checkChallenge checks the challenge_token in structured runtime data, if there is one.
func (s *Service) checkChallenge(runtimeData jsontext.Value) error {
	var data struct {
		Token *string `json:"challenge_token"`
	}
	if runtimeData.Kind() != '{' {
		return nil
	}
	if err := input.JSON(runtimeData, &data); err != nil {
		return fmt.Errorf("the runtime data: %w", err)
	}
	if data.Token == nil {
		return nil
	}
	var claims jwt.Claims
	token, err := jwt.ParseSigned(*data.Token, []jose.SignatureAlgorithm{jose.HS256})
	if err != nil || token.Claims(s.ChallengeKey, &claims) != nil {
		return fault.Refuse(api.BadChallenge, "the challenge_token is not one of this server's; replicas need the same --sign-key")
	}
	if !time.Now().Before(claims.Expiry.Time()) {
		return fault.Refuse(api.BadChallenge, "the challenge_token has expired; ask for another")
	}
	return nil
}
