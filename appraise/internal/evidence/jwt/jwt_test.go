package jwt_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/jwt"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

type object = map[string]any

func verify(token []byte, opts evidence.Options) error {
	_, err := jwt.Profile{Algorithms: jwt.Asymmetric()}.Verify(token, opts, &evidence.Result{})
	return err
}

func pinned(issuer *et.Issuer) evidence.Options {
	return evidence.Options{Keys: issuer.Keys(), Issuer: et.IssuerName}
}

func TestEveryFlippedByteIsRefused(t *testing.T) {
	issuer := et.NewIssuer(t, "ES256")
	token := issuer.JWT(object{"a": 1})
	if err := verify(append(token, '\r', '\n'), pinned(issuer)); err != nil {
		t.Fatal(err)
	}
	for i := range token {
		for bit := range 7 {
			flipped := bytes.Clone(token)
			flipped[i] ^= 1 << bit
			err := verify(flipped, pinned(issuer))
			if token[i] == '.' || flipped[i] == '.' {
				et.WantBadInput(t, err, "not a JWT")
			} else {
				et.WantRefusal(t, err, evidence.BadSignature, "bad-algorithm")
			}
		}
	}
}

func TestTheTokenChoosesNoKey(t *testing.T) {
	trusted, stranger := et.NewIssuer(t, "ES256"), et.NewIssuer(t, "ES256")
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a URL in the header was followed") }))
	defer server.Close()
	stranger.Header = object{"jku": server.URL, "x5u": server.URL, "jwk": jose.JSONWebKey{Key: stranger.Keys()[0]}}
	et.WantRefusal(t, verify(stranger.JWT(nil), pinned(trusted)), evidence.BadSignature)
	et.WantBadInput(t, verify(stranger.JWT(nil), evidence.Options{Issuer: et.IssuerName}), "no key is pinned")
}

func TestAHeaderIsReadOnlyForItsAlgorithm(t *testing.T) {
	issuer := et.NewIssuer(t, "ES256")
	issuer.Header = object{"jwk": object{"kty": "EC", "x5c": []string{"-_-_"}}, "x5c": []string{"-_-_"}}
	if err := verify(issuer.JWT(nil), pinned(issuer)); err != nil {
		t.Error(err)
	}
	issuer.Header = object{"crit": []string{"b64"}, "b64": false}
	et.WantRefusal(t, verify(issuer.JWT(nil), pinned(issuer)), "bad-algorithm")
}

func TestAlgorithmsWithoutAPublicKeyAreRefused(t *testing.T) {
	issuer := et.NewIssuer(t, "ES256")
	for _, algorithm := range []string{"none", "None", "", "HS256"} {
		issuer.Header = object{"alg": algorithm}
		token := issuer.JWT(nil)
		unsigned := token[:bytes.LastIndexByte(token, '.')]
		mac := hmac.New(sha256.New, issuer.PublicPEM())
		_, _ = mac.Write(unsigned)
		for _, signature := range []string{"", base64.RawURLEncoding.EncodeToString(mac.Sum(nil))} {
			et.WantRefusal(t, verify(fmt.Appendf(nil, "%s.%s", unsigned, signature), pinned(issuer)), "bad-algorithm")
		}
	}
}

func TestPartiesAndTimes(t *testing.T) {
	issuer := et.NewIssuer(t, "ES256")
	now := time.Unix(1_700_000_000, 0)
	for name, test := range map[string]struct {
		claims object
		reason string
	}{
		"audience in a list":  {object{"aud": []string{"other", "us"}}, ""},
		"last second":         {object{"exp": now.Unix() + 1}, ""},
		"clock a bit ahead":   {object{"nbf": now.Unix() + 60}, ""},
		"expired":             {object{"exp": now.Unix()}, "token-expired"},
		"no expiry":           {object{"exp": nil}, "token-expired"},
		"not yet":             {object{"nbf": now.Unix() + 61}, "token-not-yet-valid"},
		"issued in future":    {object{"iat": now.Unix() + 61}, "token-not-yet-valid"},
		"longer issuer":       {object{"iss": et.IssuerName + ".example"}, "wrong-issuer"},
		"no issuer":           {object{"iss": nil}, "wrong-issuer"},
		"other audience":      {object{"aud": "other"}, "wrong-audience"},
		"audience of objects": {object{"aud": []object{{"us": 1}}}, "wrong-audience"},
	} {
		t.Run(name, func(t *testing.T) {
			issuer.Claims = test.claims
			opts := pinned(issuer)
			opts.Time, opts.Audience = now, "us"
			err := verify(issuer.JWT(object{"aud": "us"}), opts)
			if test.reason != "" {
				et.WantRefusal(t, err, test.reason)
			} else if err != nil {
				t.Error(err)
			}
		})
	}
	issuer.Claims = nil
	et.WantBadInput(t, verify(issuer.JWT(object{"exp": "never"}), pinned(issuer)), "not a time")
	et.WantBadInput(t, verify(issuer.JWT(nil), evidence.Options{Keys: issuer.Keys()}), "--issuer")
}

func TestParseKeys(t *testing.T) {
	issuer, gpu := et.NewIssuer(t, "ES256"), et.NewGPU(t)
	jwk := claims.Text(jose.JSONWebKey{Key: issuer.Keys()[0]})
	for text, want := range map[string]any{
		string(issuer.PublicPEM()):                issuer.Keys()[0],
		"\ufeff" + jwk:                            issuer.Keys()[0],
		`{"keys": [{"use": "enc"}, ` + jwk + `]}`: issuer.Keys()[0],
		string(et.PEM(gpu.Leaf.Cert)):             gpu.Leaf.Key.Public(),
		claims.Text(object{"kty": "EC", "x5c": [][]byte{gpu.Leaf.Cert.Raw}}):                                                                                          gpu.Leaf.Key.Public(),
		strings.Replace(claims.Text(jose.JSONWebKey{Key: gpu.Leaf.Key.Public()}), "{", `{"x5c": ["`+base64.RawURLEncoding.EncodeToString(gpu.Leaf.Cert.Raw)+`"],`, 1): gpu.Leaf.Key.Public(),
	} {
		keys, err := pki.ParseKeys([]byte(text))
		if err != nil || len(keys) != 1 || !want.(*ecdsa.PublicKey).Equal(keys[0]) {
			t.Errorf("%s: got %v, %v", text, keys, err)
		}
	}
	for text, want := range map[string]string{
		`{"kty": "oct", "k": "c2VjcmV0"}`:               "secret or private",
		claims.Text(jose.JSONWebKey{Key: gpu.Leaf.Key}): "secret or private",
		`{"use": "enc"}`:                                `"use": "enc"`,
		`{"keys": [{"use": "enc"}]}`:                    `"use": "enc"`,
		`{"keys": []}`:                                  "no key",
		`{"a": 1}`:                                      "not a JSON Web Key",
		string(et.PEM(gpu.Leaf.Cert, gpu.Root.Cert)):    "several certificates",
	} {
		_, err := pki.ParseKeys([]byte(text))
		et.WantBadInput(t, err, want)
	}
}

func FuzzVerify(f *testing.F) {
	issuer := et.NewIssuer(f, "ES256")
	genuine := issuer.JWT(nil)
	f.Add(genuine)
	f.Add([]byte("e30.e30."))
	f.Fuzz(func(t *testing.T, token []byte) {
		signed := genuine[:bytes.LastIndexByte(genuine, '.')]
		if verify(token, pinned(issuer)) == nil && !bytes.Contains(bytes.ReplaceAll(token, []byte{0}, nil), signed) {
			t.Errorf("accepted %q", token)
		}
	})
}

func FuzzParseKeys(f *testing.F) {
	f.Add(et.NewIssuer(f, "ES256").PublicPEM())
	f.Add([]byte(`{"keys": [{"kty": "RSA", "n": "AQAB", "e": "AQAB"}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if keys, err := pki.ParseKeys(data); err == nil && len(keys) == 0 {
			t.Error("no keys and no error")
		}
	})
}
