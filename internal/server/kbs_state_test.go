package server

import (
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// To a follower, a long import straight after a revocation is one lock with a commit in it.
func TestKBSWaitsForARevocationBehindALock(t *testing.T) {
	b := newBroker(t)
	b.publish("app", 'a')
	r := b.start()
	g := b.guest('a').join(r)
	db := must(sql.Open("sqlite", "file:"+b.Store+"?_pragma=busy_timeout(30000)&_pragma=locking_mode(exclusive)"))
	db.SetMaxOpenConns(1)
	must(db.Exec(`UPDATE reference_values SET withdrawn = $1`, string(store.Revoked)))
	must(db.Exec(`UPDATE meta SET revision = revision + 1`))
	eventually(t, "the follower meets the lock", func() bool { return r.server.follower.State().Locked })
	time.AfterFunc(300*time.Millisecond, func() { _ = db.Close() })
	g.get(r, theResource).refused(401, "not-affirming")
}

// The host chooses a guest's init data, so that alone must not stand for an image.
func TestKBSListsNoImageOfAnotherTEE(t *testing.T) {
	b := newBroker(t)
	b.resourcePolicy(`allow if data.rvctl.releases.platform[data["resource-path"][0]]`)
	b.put("base/key/1", theSecret)
	b.put("inference/key/1", theSecret)
	digest := sha256.Sum256([]byte("init data"))
	b.publish("base", 'a')
	b.imports(b.sign(testbundle.Manifest(manifest.Manifest{
		Release: manifest.Release{ID: "inference", Version: "1"},
		Measurements: map[string]manifest.Measurement{
			"mr_td":     {Algorithm: "sha384", Value: strings.Repeat("cc", 48)},
			"init_data": {Algorithm: "sha256", Value: hex.EncodeToString(digest[:])},
		},
	})))
	r, g := b.start(), b.guest('a')
	g.HostData = digest[:]
	g.join(r).get(r, "resource/base/key/1").holds(theSecret)
	g.get(r, "resource/inference/key/1").refused(401, "policy-denied")
}

func TestKBSNamesAnAbsentPlugin(t *testing.T) {
	r := newBroker(t).start()
	for _, path := range []string{"nebula-ca/credential?name=a", "pki/certificate"} {
		r.kbs(path, "").refused(404, "no-plugin", "errors/PluginNotFound", `"detail":"`)
	}
}

// The store takes publishers that share a signer for one.
func TestKBSKeepsPublishersWithACommonCosignerApart(t *testing.T) {
	b := newBroker(t)
	b.resourcePolicy(`allow if data.rvctl.releases[data["resource-path"][0]].inference`)
	cosigner, tenant := testbundle.NewKey(), testbundle.NewKey()
	b.policy = must(verify.NewPolicy(verify.PolicyFile{TrustedRoots: []string{b.log.Root()}, Publishers: []verify.PublisherRule{
		{Name: "vendor", Keys: []string{b.key.PublicPEM(), cosigner.PublicPEM()}, Threshold: new(2)},
		{Name: "tenant", Keys: []string{tenant.PublicPEM(), cosigner.PublicPEM()}, Threshold: new(2)},
	}}, "."))
	b.imports(cosigner.Sign(b.sign(image(manifest.Release{ID: "inference", Version: "1"}, 'a')), b.log))
	b.imports(cosigner.Sign(tenant.Sign(image(manifest.Release{ID: "inference", Version: "2"}, 'b'), b.log), b.log))
	b.put("vendor/key/1", theSecret)
	b.put("tenant/key/1", theSecret)
	r := b.start()
	for letter, publishers := range map[byte][2]string{'a': {"vendor", "tenant"}, 'b': {"tenant", "vendor"}} {
		g := b.guest(letter).join(r)
		g.get(r, "resource/"+publishers[0]+"/key/1").holds(theSecret)
		g.get(r, "resource/"+publishers[1]+"/key/1").refused(401, "policy-denied")
	}
}
