package audit_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"math"
	"regexp"
	"strings"
	"testing"

	cosignature "github.com/transparency-dev/formats/note"
	"golang.org/x/mod/sumdb/note"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/testing/logtest"
	"github.com/rvctl/rvctl/verify"
)

type witness struct {
	note.Signer
	secret, key string
}

func newWitness(name string) witness {
	secret, key, err := note.GenerateKey(rand.Reader, name)
	return witness{must(cosignature.NewSignerForCosignatureV1(secret)), secret, must(key, err)}
}

// specWitness follows c2sp.org/tlog-cosignature to the letter, without the library that verifies it.
type specWitness struct{ key ed25519.PrivateKey }

func (specWitness) Name() string { return "spec.test" }

func (w specWitness) public() []byte { return append([]byte{4}, w.key.Public().(ed25519.PublicKey)...) }

func (w specWitness) KeyHash() uint32 {
	sum := sha256.Sum256(append([]byte(w.Name()+"\n"), w.public()...))
	return binary.BigEndian.Uint32(sum[:])
}

func (w specWitness) Sign(text []byte) ([]byte, error) {
	const time = 1_700_000_000
	return append(binary.BigEndian.AppendUint64(nil, time), ed25519.Sign(w.key, fmt.Appendf(nil, "cosignature/v1\ntime %d\n%s", time, text))...), nil
}

// otherTree cosigns, validly, something else than it is given.
type otherTree struct{ note.Signer }

func (w otherTree) Sign(text []byte) ([]byte, error) {
	return w.Signer.Sign(append([]byte("x"), text...))
}

func TestWitnesses(t *testing.T) {
	a, b, stranger := newWitness("a.test"), newWitness("b.test"), newWitness("a.test")
	spec := specWitness{ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))}
	quantumSecret, quantumKey, err := cosignature.GenerateMLDSAKey("quantum.test")
	quantum := must(cosignature.NewSignerForCosignatureV1(must(quantumSecret, err)))
	two := 2
	rule := verify.WitnessRule{Threshold: &two, Keys: []string{
		a.key, must(cosignature.VKeyToCosignatureV1(b.key)), quantumKey,
		fmt.Sprintf("%s+%08x+%s", spec.Name(), spec.KeyHash(), base64.StdEncoding.EncodeToString(spec.public())),
	}}
	for name, c := range map[string]struct {
		cosigners []note.Signer
		want      string
	}{
		"two":               {[]note.Signer{a, b}, "pass"},
		"spec and ML-DSA":   {[]note.Signer{spec, quantum}, "pass"},
		"two and a bad one": {[]note.Signer{otherTree{a}, b, spec}, "pass"},
		"none":              {nil, "witnesses"},
		"one twice":         {[]note.Signer{a, a}, "witnesses"},
		"a namesake":        {[]note.Signer{stranger, b}, "witnesses"},
		"of another tree":   {[]note.Signer{otherTree{a}, b}, "witnesses"},
		"a plain signature": {[]note.Signer{must(note.NewSigner(a.secret)), b}, "witnesses"},
	} {
		t.Run(name, func(t *testing.T) {
			p, log := newPublisher(), logtest.New(t)
			file := p.policyFile(log.TrustedRoot())
			file.Witnesses = rule
			strict, lax := newAuditor(t, file, log.Dir), p.auditor(t, log)

			strict.MaxWitnessAge = math.MaxInt64 // specWitness has a fixed time

			log.Witnesses = []note.Signer{a, b}
			witnessed := p.release("1", log)
			log.Witnesses = c.cosigners
			tested := p.release("2", log)
			expect(t, c.want)(strict.Log(t.Context()))
			expect(t, c.want)(strict.Releases(t.Context(), audit.Release{Document: witnessed}))
			_, err := strict.OpenPack(makePack(t, lax, of(witnessed)))
			expectError(t, c.want, err)

			log.Witnesses = []note.Signer{a, b}
			log.Grow(5)
			expect(t, c.want)(strict.Releases(t.Context(), audit.Release{Document: tested}))
		})
	}
}

func TestWitnessesShowThatALogIsFrozen(t *testing.T) {
	old, fresh := specWitness{ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))}, newWitness("a.test")
	p, log := newPublisher(), logtest.New(t)
	file := p.policyFile(log.TrustedRoot())
	file.Witnesses = verify.WitnessRule{Threshold: new(1), Keys: []string{
		fresh.key, fmt.Sprintf("%s+%08x+%s", old.Name(), old.KeyHash(), base64.StdEncoding.EncodeToString(old.public())),
	}}
	a := newAuditor(t, file, log.Dir)
	log.Witnesses = []note.Signer{old}
	release := p.release("1", log)
	for _, err := range everyAudit(t, a, release) {
		if expectError(t, "unfinished", err); !strings.Contains(err.Error(), "on 2023-11-14T22:13:20Z, more than 48 hours ago") {
			t.Errorf("got %v", err)
		}
	}
	log.Witnesses = []note.Signer{old, fresh}
	log.Grow(1) // the same tree, cosigned again
	for _, err := range everyAudit(t, a, release) {
		expectError(t, "pass", err)
	}
	expectSteps(t, must(a.Log(t.Context())), "PPP")
}

func TestALogCannotHideItsAgeByDroppingCosignatures(t *testing.T) {
	p, w, log := newPublisher(), newWitness("a.test"), logtest.New(t)
	file := p.policyFile(log.TrustedRoot())
	file.Publishers[0].Witnesses = &verify.WitnessRule{Keys: []string{w.key}}
	file.Publishers = append(file.Publishers, newPublisher().rule("lax"))
	a := newAuditor(t, file, log.Dir)
	log.Witnesses = []note.Signer{w}
	release := p.release("1", log)
	log.Witnesses = nil
	log.Grow(1)
	for _, report := range []*audit.Report{
		expect(t, "unfinished")(a.Releases(t.Context(), audit.Release{Document: release})),
		expect(t, "unfinished")(a.Signer(t.Context(), audit.SignerOptions{Known: []audit.Document{release}})),
	} {
		if err := report.Err(); !strings.Contains(err.Error(), "for platform, the checkpoint of "+log.Origin+" has cosignatures from 0") {
			t.Errorf("got %v", err)
		}
	}
	expect(t, "pass")(a.Signer(t.Context(), audit.SignerOptions{Publishers: []string{"lax"}}))
}

func TestAWitnessIsListedOnce(t *testing.T) {
	w, three := newWitness("a.test"), 3
	for want, rule := range map[string]verify.WitnessRule{
		"twice":           {Keys: []string{w.key, must(cosignature.VKeyToCosignatureV1(w.key))}},
		"is listed twice": {Keys: []string{w.key, strings.Replace(w.key, "a.test", "b.test", 1)}},
		"threshold is 3":  {Keys: []string{w.key}, Threshold: &three},
		"verifier key":    {Keys: []string{"a.test"}},
	} {
		file := newPublisher().policyFile()
		file.Witnesses = rule
		if _, err := verify.NewPolicy(file, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestALogThatOnePublisherStillUsesMustBeCurrent(t *testing.T) {
	old := specWitness{ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))}
	p, log := newPublisher(), logtest.New(t)
	file := p.policyFile(regexp.MustCompile(`"start":\s*("[^"]*")`).ReplaceAllString(log.TrustedRoot(), `"start": $1, "end": "2024-01-01T00:00:00Z"`))
	file.Publishers[0].TrustedRoots = []string{log.TrustedRoot()}
	file.Witnesses = verify.WitnessRule{Keys: []string{fmt.Sprintf("%s+%08x+%s", old.Name(), old.KeyHash(), base64.StdEncoding.EncodeToString(old.public()))}}
	log.Witnesses = []note.Signer{old}
	known := p.release("1", log)
	expect(t, "unfinished")(newAuditor(t, file, log.Dir).Signer(t.Context(), audit.SignerOptions{Known: []audit.Document{known}}))
}
