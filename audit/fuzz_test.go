package audit

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"fmt"
	"math/big"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/logtest"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/rekor"
)

// FuzzFiles gives the same bytes to the reader of each file that an audit writes.
func FuzzFiles(f *testing.F) {
	log := logtest.New(f).Grow(2)
	a := &Auditor{Logs: []*rekor.Log{log.Trusted}}
	one, two := log.Checkpoint(1), log.Checkpoint(2)
	f.Add(fmt.Appendf(nil, `{"origin":%q,"tree_size":0,"root_hash":"47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=","checkpoint_envelope":%q}`, log.Origin, log.Checkpoint(0)))
	f.Add(fmt.Appendf(nil, `{"evidenceVersion":1,"kind":"fork","known":%q,"served":%q,"prefix":{"size":1,"root":"AA==","proof":[""]}}`, one, two))
	f.Add(fmt.Appendf(nil, `{"scanVersion":1,"checkpoint":%q,"next":2,"uses":[{"index":1}]}`, two))
	f.Add(fmt.Appendf(nil, `{"packVersion":1,"trees":[{"checkpoint":%q,"leaves":"AAAA","prefixes":[{"size":1}]}],"bundles":[{}]}`, two))
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := parseState(data); err == nil && len(s.records) == 0 {
			t.Error("a state file reads as a fresh start")
		}
		if s, err := parseScan(data, log.Trusted); err == nil && s.Next > s.under.Size {
			t.Error("a scan resumes past its checkpoint")
		}
		if report, err := a.Evidence(t.Context(), Document{Data: data}); err == nil && report.Err() == nil {
			t.Error("evidence holds against an honest log")
		}
		_, trees, _ := parsePack(data)
		for _, packed := range trees {
			if tree, err := a.openTree(packed); err == nil && tree.Size > 0 {
				if p, ok := tree.prefix(1); ok && !tree.StartsWith(p) {
					t.Error("a pack gives a false prefix")
				}
			}
		}
	})
}

// FuzzShortcut checks that the scan's shortcut never hides an entry that the parser would find.
func FuzzShortcut(f *testing.F) {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	key := private.Public()
	der, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		f.Fatal(err)
	}
	w := &watchlist{keys: []crypto.PublicKey{key}}
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key, private)
	if err != nil || w.watch(w.keys, nil) != nil {
		f.Fatal(err)
	}
	f.Add(der)
	f.Add(certificate)
	f.Add(testbundle.HashedRekord(nil, nil, "publicKey", der))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, body := range [][]byte{data, testbundle.HashedRekord(nil, nil, "publicKey", data), testbundle.HashedRekord(nil, nil, "x509Certificate", data)} {
			if _, err := rekor.ParseBody(body); err == nil && w.rulesOut(body) {
				if use, found := w.use(body); found {
					t.Errorf("the shortcut hides %+v", use)
				}
			}
		}
	})
}
