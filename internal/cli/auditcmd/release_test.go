package auditcmd

import (
	"net/url"
	"testing"
)

func TestNoSpellingLetsALogServeItsOwnKey(t *testing.T) {
	for _, c := range []struct {
		log, root string
		same      bool
	}{
		{"https://log.test", "https://log.test:443/root.json", true},
		{"http://log.test:3000", "https://LOG.test./root.json", true},
		{"https://log.test", "https://roots.test/root.json", false},
		{"http://127.0.0.1:3000", "http://127.0.0.1:3000/root.json", true},
		{"http://127.0.0.1:3000", "http://127.0.0.1:8080/root.json", false},
	} {
		log, _ := url.Parse(c.log)
		root, _ := url.Parse(c.root)
		if got := sameServer(log, root); got != c.same {
			t.Errorf("%s and %s: same is %t, want %t", c.log, c.root, got, c.same)
		}
	}
}
