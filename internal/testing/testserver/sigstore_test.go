package testserver

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sigstore/sigstore-go/pkg/bundle"
	"github.com/sigstore/sigstore-go/pkg/root"
	"github.com/sigstore/sigstore-go/pkg/sign"
	"github.com/sigstore/sigstore-go/pkg/verify"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func TestKeylessBundlesVerify(t *testing.T) {
	s := Sigstore(t)
	trusted, err := root.NewTrustedRootFromPath(s.TrustedRoot)
	testkit.Check(t, err)
	verifier, err := verify.NewVerifier(trusted, verify.WithTransparencyLog(1), verify.WithSignedTimestamps(1), verify.WithSignedCertificateTimestamps(1))
	testkit.Check(t, err)
	for _, id := range []Identity{
		{Subject: "release@example.com"},
		{Subject: "https://ci.example/app/release.yml@refs/heads/main", Repository: "https://ci.example/app"},
	} {
		var b bundle.Bundle
		testkit.Check(t, b.UnmarshalJSON(s.SignAs(t, id, &sign.PlainData{Data: []byte("abc")})))
		signer, err := verify.NewShortCertificateIdentity(Issuer, "", id.Subject, "")
		testkit.Check(t, err)
		result, err := verifier.Verify(&b, verify.NewPolicy(verify.WithArtifact(strings.NewReader("abc")), verify.WithCertificateIdentity(signer)))
		testkit.Check(t, err)
		if got := result.Signature.Certificate.SourceRepositoryURI; got != id.Repository {
			t.Errorf("source repository %q, want %q", got, id.Repository)
		}
	}

	config, err := root.NewSigningConfigFromPath(s.SigningConfig)
	testkit.Check(t, err)
	logs, err := root.SelectServices(config.RekorLogURLs(), config.RekorLogURLsConfig(), sign.RekorAPIVersions, time.Now())
	if err != nil || logs[0].URL != s.Log.URL {
		t.Errorf("the signing config selects %v, %v", logs, err)
	}
}

func TestFulcioChecksTokens(t *testing.T) {
	ca, id := Fulcio(t), Identity{Subject: "release@example.com"}
	env := ca.GitHubActions(t, id)
	ambient := func(query string) string {
		req, err := http.NewRequest(http.MethodGet, env["ACTIONS_ID_TOKEN_REQUEST_URL"]+query, http.NoBody)
		testkit.Check(t, err)
		req.Header.Set("Authorization", "bearer "+env["ACTIONS_ID_TOKEN_REQUEST_TOKEN"])
		resp, err := http.DefaultClient.Do(req)
		testkit.Check(t, err)
		defer resp.Body.Close()
		var reply struct{ Value string }
		testkit.Check(t, json.NewDecoder(resp.Body).Decode(&reply))
		return reply.Value
	}
	key, err := sign.NewEphemeralKeypair(nil)
	testkit.Check(t, err)
	request := func(token string) error {
		_, err := sign.NewFulcio(&sign.FulcioOptions{BaseURL: ca.URL}).GetCertificate(t.Context(), key, &sign.CertificateProviderOptions{IDToken: token})
		return err
	}
	testkit.Check(t, request(ambient("&audience=sigstore")))
	for fault, token := range map[string]string{
		"for another audience": ambient(""),
		"that has expired":     ca.Token(t, Identity{Subject: id.Subject, Expires: yesterday()}),
		"by another key":       Fulcio(t).Token(t, id),
	} {
		if err := request(token); err == nil || !strings.Contains(err.Error(), "error processing the identity token") {
			t.Errorf("a token %s: got %v, want Fulcio's refusal", fault, err)
		}
	}
}
