package appraise_test

import (
	"crypto/rand"
	"crypto/x509"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func TestASignerRefusesAChainThatCannotServe(t *testing.T) {
	key, now := testkit.NewP256(), time.Now()
	chain := func(from, to time.Duration) []*x509.Certificate {
		template := &x509.Certificate{NotBefore: now.Add(from), NotAfter: now.Add(to)}
		return []*x509.Certificate{must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))))}
	}
	for _, test := range []struct {
		options appraise.SignerOptions
		want    string
	}{
		{appraise.SignerOptions{Chain: chain(-2*time.Hour, -time.Hour)}, "is valid only from"},
		{appraise.SignerOptions{Chain: chain(time.Hour, 2*time.Hour)}, "is valid only from"},
		{appraise.SignerOptions{Chain: chain(-time.Hour, time.Hour), KeyIDOnly: true}, "cannot have a chain"},
	} {
		if _, err := appraise.NewSigner(key, test.options); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("got %v, want %q", err, test.want)
		}
	}
}
