package kbsapi

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
)

const (
	cookieName    = "kbs-session-id"
	nonceLifetime = 5 * time.Minute
)

// A challenge is what auth gives a guest. All of it is in the cookie, so the server
// keeps nothing for a caller who has shown no evidence:
//
//	1.TEE.EXPIRY.RANDOM.MAC
type challenge struct {
	tee, nonce string
	expires    time.Time
}

// A sessionKey is the same on all replicas that share sessions.
type sessionKey []byte

func (k sessionKey) sum(purpose, text string) []byte {
	mac := hmac.New(sha256.New, k)
	_, _ = mac.Write([]byte(purpose + "\x00" + text))
	return mac.Sum(nil)
}

func (k sessionKey) seal(text string) string {
	return text + "." + hex.EncodeToString(k.sum("cookie", text))
}

func (k sessionKey) nonce(cookie string) string {
	return base64.StdEncoding.EncodeToString(k.sum("nonce", cookie))
}

// tokenID finds the session of a token. Only the very text that attest returned has
// that id, so a token is never parsed, and no key or claim in it can count.
func (k sessionKey) tokenID(token string) string { return hex.EncodeToString(k.sum("token", token)) }

func (k sessionKey) newCookie(tee string, expires time.Time) string {
	return k.seal(fmt.Sprintf("1.%s.%d.%s", tee, expires.Unix(), rand.Text()))
}

// challengeOf returns the challenge in a request's cookie, which may have expired.
func (k sessionKey) challengeOf(r *http.Request) (challenge, error) {
	cookie, err := r.Cookie(cookieName)
	if err != nil {
		return challenge{}, fault.Refuse(badSession, "the request has no cookie %s; call auth first", cookieName)
	}
	parts := strings.SplitN(cookie.Value, ".", 5)
	if len(parts) != 5 || parts[0] != "1" || !hmac.Equal([]byte(cookie.Value), []byte(k.seal(strings.Join(parts[:4], ".")))) {
		return challenge{}, fault.Refuse(badSession, "the cookie is not from this server; call auth again. Replicas need one PostgreSQL store and one --sign-key")
	}
	expires, err := strconv.ParseInt(parts[2], 10, 64)
	return challenge{tee: parts[1], nonce: k.nonce(cookie.Value), expires: time.Unix(expires, 0)}, err
}
