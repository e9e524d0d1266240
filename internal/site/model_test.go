package site

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// A modelGuest has one of a few launch measurements and one of a few init data, each known by its number.
type modelGuest struct {
	launch, initData int
	evidence         []byte
}

// A modelRelease is an image if it has a launch, else a workload if it has init data, else a constraint. 0 is no value.
type modelRelease struct {
	publisher, key              int
	id                          string
	launch, initData, microcode int
	extra                       string // a name that no policy reads
	expires                     time.Time
	bundle                      *manifest.Bundle
	withdrawn                   bool
}

func (r *modelRelease) fits(g modelGuest) bool {
	return (r.launch == 0 || r.launch == g.launch) && (r.initData == 0 || r.initData == g.initData) && r.microcode <= et.Microcode
}

// need names what the release asks of every guest. The releases of one party with the same need are alternatives.
func (r *modelRelease) need() string {
	switch {
	case r.launch != 0:
		return "image"
	case r.initData != 0:
		return "workload"
	}
	return r.id
}

type model struct {
	*testing.T
	*rand.Rand
	store    *store.Store
	now      time.Time
	log      *testbundle.Log
	keys     [4][2]testbundle.Key
	dropped  [4]bool // whether a publisher's first key has left the trust policy
	grouped  bool    // whether publishers 1 and 2 are one group
	releases []*modelRelease
	warnings []string
	// refreshed is set once a refresh has withdrawn values, which the model does not follow.
	refreshed bool
}

func (m *model) party(r *modelRelease) int {
	if m.grouped && r.publisher == 2 {
		return 1
	}
	return r.publisher
}

func (m *model) policy() *verify.Policy {
	file := verify.PolicyFile{TrustedRoots: []string{m.log.Root()}}
	for i, keys := range m.keys {
		rule := verify.PublisherRule{Name: []string{"site", "vendor", "", ""}[i], Keys: []string{keys[1].PublicPEM()}}
		if !m.dropped[i] {
			rule.Keys = append(rule.Keys, keys[0].PublicPEM())
		}
		if m.grouped && (i == 1 || i == 2) {
			rule.Group = "vendors"
		}
		file.Publishers = append(file.Publishers, rule)
	}
	return must(verify.NewPolicy(file, ""))
}

func (m *model) anyKey(publisher int) int {
	if m.dropped[publisher] {
		return 1
	}
	return m.IntN(2)
}

func (m *model) add(b *manifest.Bundle, refresh bool) {
	m.warnings = nil
	im := Import{Policy: m.policy(), Options: verify.Options{At: m.now}, Warn: func(w string) { m.warnings = append(m.warnings, w) }}
	if err := im.AddBundle(b, refresh); err != nil {
		m.Fatal(err)
	}
	must(im.Commit(m.Context(), m.store))
}

func (m *model) publish(r *modelRelease) {
	release := manifest.Manifest{
		Release:      manifest.Release{ID: r.id, Version: fmt.Sprint(len(m.releases)), Expires: r.expires},
		Measurements: map[string]manifest.Measurement{}, Values: map[string]json.RawMessage{r.extra: []byte("1")},
	}
	if r.launch != 0 {
		release.Measurements["snp_launch_measurement"] = manifest.Measurement{Algorithm: "sha384", Value: hex.EncodeToString(filled(r.launch, 48))}
	}
	if r.initData != 0 {
		digest, form := filled(r.initData, 32), []string{"hostdata", "pcr8"}[m.IntN(2)]
		if form == "pcr8" {
			digest = et.InitDataPCR(digest)
		}
		release.Measurements[[]string{"pod", "pcr08", "init_data"}[m.IntN(3)]] = manifest.Measurement{
			Algorithm: "sha256", Value: hex.EncodeToString(digest), Kind: "initdata", Parameters: map[string]string{"as": form},
		}
	}
	for name, least := range map[string]int{"snp_microcode": r.microcode, "snp_bootloader": 0, "snp_snp_svn": 0, "snp_tee_svn": 0} {
		if r.microcode != 0 {
			release.Values[name] = fmt.Appendf(nil, `{"min":%d}`, least)
		}
	}
	r.key = m.anyKey(r.publisher)
	r.bundle = m.keys[r.publisher][r.key].Sign(testbundle.Manifest(release), m.log)
	m.releases = append(m.releases, r)
	m.add(r.bundle, false)
}

func filled(n, size int) []byte { return bytes.Repeat([]byte{byte(n)}, size) }

func (m *model) random() *modelRelease {
	r := &modelRelease{
		publisher: 1 + m.IntN(3)*m.IntN(3)/2, extra: fmt.Sprint("extra", len(m.releases)), expires: m.now.AddDate(0, 0, 5+m.IntN(200)).Add(20 * time.Minute),
	}
	level := et.Microcode - 4 + m.IntN(6)
	switch m.IntN(6) {
	case 0:
		r.microcode = level
	case 1:
		r.initData = 1 + m.IntN(2)
	default:
		r.launch, r.initData, r.microcode = 1+m.IntN(3), m.IntN(3), level*m.IntN(2)
	}
	r.id = fmt.Sprint(r.need(), r.publisher, "-", m.IntN(2))
	return r
}

// matched returns the live releases that a guest fits, and whether they meet every need.
func (m *model) matched(g modelGuest) (matched []*modelRelease, passes bool) {
	met, launched := map[string]bool{}, false
	for _, r := range m.releases {
		fits, need := !r.withdrawn && m.now.Before(r.expires) && r.fits(g), fmt.Sprint(m.party(r), r.need())
		if met[need] = met[need] || fits; fits {
			matched, launched = append(matched, r), launched || r.launch != 0
		}
	}
	for _, ok := range met {
		launched = launched && ok
	}
	return matched, launched
}

// readsOnlyWhatCounts wants the same result from a part of the store as from all of it.
func (m *model) readsOnlyWhatCounts(policy *appraise.Policy, guest *appraise.Attester) {
	verdict := func(whole bool) string {
		results, _, err := Appraise(m.Context(), m.store, whole, func(references *appraise.References) ([]*appraise.Result, error) {
			result, err := policy.Appraise(m.Context(), guest, references)
			return []*appraise.Result{result}, err
		})
		r := must(results, err)[0]
		return fmt.Sprint(r.Status, r.Reasons, r.UnreadValues)
	}
	if part, whole := verdict(false), verdict(true); part != whole {
		m.Fatalf("a part of the store gives %s, and all of it %s", part, whole)
	}
}

// TestMatchingAgainstAModel takes random histories through signing, the store and the built-in policy.
func TestMatchingAgainstAModel(t *testing.T) {
	amd, policy := et.NewAMD(t, et.Genoa), appraise.Builtin()
	ctx, nonce := pki.WithTestRoots(t.Context(), amd.Roots()...), []byte("nonce")
	var guests []modelGuest
	for i := range 9 {
		g := modelGuest{launch: 1 + i/3, initData: 1 + i%3}
		g.evidence = amd.Evidence(et.Guest{Measurement: filled(g.launch, 48), HostData: filled(g.initData, 32), ReportData: nonce})
		guests = append(guests, g)
	}
	var attesters []*appraise.Attester
	for _, g := range guests {
		attesters = append(attesters, must(appraise.Verify(ctx, appraise.Request{TEE: "snp", Evidence: g.evidence, RuntimeRaw: nonce}))[0])
	}

	affirmed, lockouts := 0, 0
	for seed := range uint64(40) {
		m := &model{T: t, Rand: rand.New(rand.NewPCG(seed, 1)), now: time.Now(), log: testbundle.NewLog("log.test"), grouped: seed%2 == 0}
		m.store = must(store.Open(ctx, filepath.Join(t.TempDir(), "store.db"), store.Options{Now: func() time.Time { return m.now }}))
		for i := range m.keys {
			m.keys[i] = [2]testbundle.Key{testbundle.NewKey(), testbundle.NewKey()}
		}
		m.publish(&modelRelease{id: "hosts", microcode: 1, extra: "extra", expires: m.now.AddDate(5, 0, 0)})

		// passing appraises every guest, and holds each verdict to the model.
		passing := func(step string) (passes []bool) {
			values := must(Load(ctx, m.store))
			for i := range values { // the model's clock runs ahead of the guests'
				values[i].Expires = values[i].Expires.Add(-time.Until(m.now))
			}
			references := must(References(values))
			for i, g := range guests {
				result := must(policy.Appraise(ctx, attesters[i], references))
				passes = append(passes, result.Status == appraise.Affirming)
				if seed < 4 {
					m.readsOnlyWhatCounts(policy, attesters[i])
				}
				matched, want := m.matched(g)
				if passes[i] && !want || !m.refreshed && want && !passes[i] {
					t.Fatalf("seed %d, after %s: guest %d/%d is %s: %q", seed, step, g.launch, g.initData, result.Status, result.Reasons)
				}
				if passes[i] {
					affirmed++
				}
				for _, r := range matched {
					if passes[i] && !m.refreshed && !slices.Contains(result.UnreadValues, r.extra) {
						t.Fatalf("seed %d, after %s: %s is neither read nor among %q", seed, step, r.extra, result.UnreadValues)
					}
				}
			}
			return passes
		}
		within := func(step string, smaller, larger []bool) {
			for i := range guests {
				if smaller[i] && !larger[i] {
					t.Fatalf("seed %d: %s changed the verdict on guest %d/%d the wrong way", seed, step, guests[i].launch, guests[i].initData)
				}
			}
		}

		for before := passing("the start"); len(m.releases) < 12; {
			last := m.releases[len(m.releases)-1]
			step := "a release"
			switch victim, choice := m.releases[m.IntN(len(m.releases))], m.IntN(12); {
			case choice == 0 && victim.publisher != 0:
				step, victim.withdrawn = "a revocation", true
				m.add(m.keys[victim.publisher][m.anyKey(victim.publisher)].Sign(testbundle.Revocation(victim.bundle, "a test"), m.log), false)
			case choice == 1:
				step, m.now = "a month", m.now.AddDate(0, 0, 30).Add(time.Hour)
			case choice == 2 && victim.publisher != 0:
				step, m.dropped[victim.publisher] = "a dropped key", true
				for _, r := range m.releases {
					r.withdrawn = r.withdrawn || r.publisher == victim.publisher && r.key == 0
				}
				must(m.store.Recheck(ctx, m.policy(), store.RecheckOptions{Prune: true}))
			case choice == 3 && seed%4 == 0 && !last.withdrawn && m.now.Before(last.expires):
				step, m.refreshed = "a refresh", true
				m.add(last.bundle, true)
			default:
				r := m.random()
				further := slices.ContainsFunc(m.releases, func(old *modelRelease) bool { return m.party(old) == m.party(r) && old.need() == r.need() })
				m.publish(r)
				after := passing(step)
				if further {
					within("a further image or version", before, after)
				}
				if strings.Contains(strings.Join(m.warnings, "\n"), "no snp guest can pass") {
					lockouts++
					within("a warning of a lockout", after, make([]bool, len(guests)))
				}
				before = after
				continue
			}
			after := passing(step)
			within(step, after, before)
			before = after
		}
		_ = m.store.Close()
	}
	if affirmed < 300 || lockouts < 10 {
		t.Errorf("only %d guests were affirmed and %d lockouts warned of, so the model proves little", affirmed, lockouts)
	}
}
