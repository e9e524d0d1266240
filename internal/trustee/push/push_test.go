package push_test

import (
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/site"
	rt "github.com/rvctl/rvctl/internal/testing/rvpstest"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/trustee/push"
	"github.com/rvctl/rvctl/store"
)

const noMatch = `["rvctl: every value was withdrawn"]`

var adminKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

var versions = map[rt.Family]trustee.Version{
	rt.UpTo013: trustee.V013, rt.UpTo015: trustee.V015, rt.From016: trustee.Newest, rt.AnolisOld: trustee.Anolis, rt.Anolis: trustee.Anolis,
}

// A rig is a provider behind one of its APIs.
type rig struct {
	*rt.Provider
	t       *testing.T
	target  push.Target
	options push.Options
}

func newRig(t *testing.T, family rt.Family, api string, held map[string]string) *rig {
	t.Helper()
	r := &rig{Provider: &rt.Provider{Family: family, Values: held}, t: t, options: push.Options{Version: versions[family], At: rt.Now()}}
	r.connect(api, push.Access{Token: push.AdminToken(adminKey, push.Claims{})})
	return r
}

func (r *rig) connect(api string, access push.Access) {
	var err error
	switch admin := adminKey.Public().(ed25519.PublicKey); api {
	case "rvps":
		r.target, err = push.RVPS(rt.Serve(r.t, r.GRPC()), access)
	case "kbs":
		r.target, err = push.KBS(rt.Serve(r.t, r.HTTP(admin)), r.options.Version, access)
	case "gateway":
		r.target, err = push.Gateway(rt.Serve(r.t, r.HTTP(admin)), access)
	}
	if err != nil {
		r.t.Fatal(err)
	}
	target := r.target
	r.t.Cleanup(func() { _ = target.Close() })
}

func (r *rig) try(values []site.Value) (map[string]*push.Change, error) {
	r.Writes = nil
	plan, err := push.NewPlan(r.t.Context(), r.target, values, r.options)
	if err != nil {
		return nil, err
	}
	if r.Writes != nil {
		r.t.Fatalf("planning wrote %v", r.Writes)
	}
	changes := map[string]*push.Change{}
	for _, c := range plan.Changes {
		changes[c.Name] = c
	}
	return changes, plan.Apply(r.t.Context())
}

func (r *rig) push(values []site.Value) map[string]*push.Change {
	r.t.Helper()
	changes, err := r.try(values)
	for _, c := range changes {
		err = errors.Join(err, c.Err)
	}
	if err != nil {
		r.t.Fatal(err)
	}
	return changes
}

func (r *rig) holds(want map[string]string) {
	r.t.Helper()
	if !maps.Equal(r.Values, want) {
		r.t.Errorf("the target holds %v\nwant %v", r.Values, want)
	}
}

func (r *rig) merges() bool { return r.options.Version == trustee.Anolis }

func everyTarget(t *testing.T, held map[string]string, test func(*testing.T, *rig)) {
	for family, apis := range map[rt.Family][]string{
		rt.UpTo013: {"rvps"}, rt.UpTo015: {"rvps", "kbs"}, rt.From016: {"rvps", "kbs"},
		rt.AnolisOld: {"rvps", "gateway"}, rt.Anolis: {"rvps", "kbs", "gateway"},
	} {
		for _, api := range apis {
			t.Run(string(family)+"/"+api, func(t *testing.T) { test(t, newRig(t, family, api, maps.Clone(held))) })
		}
	}
}

func wantError(t *testing.T, err error, status int, text string) {
	t.Helper()
	if fault.Status(err) != status || !strings.Contains(fmt.Sprint(err), text) {
		t.Errorf("got status %d and %v, want %d and %q", fault.Status(err), err, status, text)
	}
}

func TestTheTargetEndsWithTheLiveValuesAndNoOthers(t *testing.T) {
	const file = "measurement.file./usr/bin/a b"
	held := map[string]string{"theirs": `["t"]`, file: `["old","new"]`, "revoked": `["r"]`, "expired": `["e"]`, "same": `["s"]`, "edited": `["by hand"]`}
	everyTarget(t, held, func(t *testing.T, r *rig) {
		values := slices.Concat(
			rt.Release(t, "app 1", store.Revoked, rt.Names{file: []string{"old"}, "revoked": []string{"r"}, "never pushed": []string{"n"}}),
			rt.Release(t, "app 2", store.Live, rt.Names{file: []string{"new"}, "same": []string{"s"}, "added": []string{"a"}, "edited": []string{"x"}}),
			rt.Release(t, "lib 1", store.Expired, rt.Names{"expired": []string{"e"}}),
		)
		changes := r.push(values)
		r.holds(map[string]string{
			"theirs": `["t"]`, file: `["new"]`, "same": `["s"]`, "added": `["a"]`, "edited": `["x"]`,
			"revoked": noMatch, "expired": noMatch, "never pushed": noMatch,
		})
		for name, want := range map[string]push.Action{file: push.Update, "added": push.Add, "revoked": push.Withdraw, "never pushed": push.Withdraw} {
			if changes[name].Action != want {
				t.Errorf("%s: got %s, want %s", name, changes[name].Action, want)
			}
		}
		if changes["edited"].Foreign != 1 || changes[file].Foreign != 0 {
			t.Errorf("the value that was added by hand is not told from ours: %+v, %+v", changes["edited"], changes[file])
		}
		mustDelete := r.Family == rt.AnolisOld
		for _, w := range r.Writes {
			if w.Name == "theirs" || !mustDelete && (w.Value == "" || w.Name == file && !strings.Contains(w.Value, `"new"`)) {
				t.Errorf("for a moment, %q held %q", w.Name, w.Value)
			}
		}
		if changes[file].Gap != mustDelete || changes["added"].Gap {
			t.Errorf("the gap is misreported: %+v, %+v", changes[file], changes["added"])
		}

		r.push(values)
		if renews := r.Family == rt.UpTo013 || r.Family == rt.UpTo015; renews != (len(r.Writes) > 0) {
			t.Errorf("the second push wrote %v", r.Writes)
		}

		r.push(append(values, rt.Release(t, "app 3", store.Live, rt.Names{"revoked": []string{"fixed"}})...))
		if r.Values["revoked"] != `["fixed"]` {
			t.Errorf("a name that is live again holds %s", r.Values["revoked"])
		}
	})
}

func TestSNPDigestsAreEncodedForTheTarget(t *testing.T) {
	everyTarget(t, nil, func(t *testing.T, r *rig) {
		r.push(rt.Release(t, "app 1", store.Live, rt.Names{"snp_launch_measurement": []string{rt.Hex("fb", 48)}}))
		want := strings.Repeat("+/v7", 16)
		if r.Family == rt.From016 {
			want = rt.Hex("fb", 48)
		}
		r.holds(map[string]string{"snp_launch_measurement": `["` + want + `"]`})
	})
}

func TestADeletedNameLosesOnlyOurValues(t *testing.T) {
	everyTarget(t, map[string]string{"ours": `["a"]`, "shared": `["a","t"]`, "taken over": `["t"]`}, func(t *testing.T, r *rig) {
		values := rt.Release(t, "app 1", store.Deleted, rt.Names{"ours": "a", "shared": "a", "taken over": "a", "absent": "a"})
		r.push(values)
		want := map[string]string{"shared": `["t"]`, "taken over": `["t"]`}
		if !r.merges() {
			want["ours"] = noMatch
		}
		r.holds(want)
		if changes := r.push(values); len(changes) > 0 || r.Writes != nil {
			t.Errorf("the second push planned %v and wrote %v", changes, r.Writes)
		}
	})
}

func TestAnolisDoesNotReviveAnExpiredRecord(t *testing.T) {
	for _, family := range []rt.Family{rt.AnolisOld, rt.Anolis} {
		r := newRig(t, family, "rvps", map[string]string{"a": `["revoked"]`, "b": `["same"]`})
		r.Expired = map[string]bool{"a": true, "b": true}
		r.push(rt.Release(t, "app 1", store.Live, rt.Names{"a": []string{"new"}, "b": []string{"same"}}))
		r.holds(map[string]string{"a": `["new"]`, "b": `["same"]`})
		if len(r.Expired) > 0 || strings.Contains(fmt.Sprint(r.Writes), "revoked") {
			t.Errorf("%s: still expired: %v; wrote %v", family, r.Expired, r.Writes)
		}
	}
}

func TestRenewWritesWhatIsRightAlready(t *testing.T) {
	everyTarget(t, map[string]string{"a": `["x"]`}, func(t *testing.T, r *rig) {
		r.options.Renew = true
		c := r.push(rt.Release(t, "app 1", store.Live, rt.Names{"a": []string{"x"}}))["a"]
		r.holds(map[string]string{"a": `["x"]`})
		if len(r.Writes) == 0 || c.Action != push.Renew || c.Gap != (r.Family == rt.AnolisOld) {
			t.Errorf("%+v wrote %v", c, r.Writes)
		}
	})
}

func TestValuesThatAreNoStrings(t *testing.T) {
	everyTarget(t, map[string]string{"svn": `["9"]`, "smt": `["0"]`}, func(t *testing.T, r *rig) {
		changes, err := r.try(rt.Release(t, "app 1", store.Live, rt.Names{"svn": []int{10}, "smt": true}))
		if err != nil {
			t.Fatal(err)
		}
		switch r.Family {
		case rt.UpTo013:
			r.holds(map[string]string{"svn": `["10"]`, "smt": `["1"]`})
		case rt.AnolisOld:
			wantError(t, changes["svn"].Err, fault.StatusBadInput, "deserialize")
			r.holds(map[string]string{"svn": `["9"]`, "smt": `["0"]`}) // not deleted
		default:
			r.holds(map[string]string{"svn": `[10]`, "smt": `true`})
		}
	})
}

func TestARefusedOrLostNameHoldsUpNoOther(t *testing.T) {
	everyTarget(t, map[string]string{"z": `["revoked"]`}, func(t *testing.T, r *rig) {
		r.Refuse = func(operation, name string) error {
			if name == "lost" && operation == "register" {
				return rt.ErrIgnore
			} else if name == "rvps:///a" && operation != "delete" {
				return errors.New("invalid key")
			}
			return nil
		}
		changes, err := r.try(append(
			rt.Release(t, "app 1", store.Revoked, rt.Names{"z": []string{"revoked"}}),
			rt.Release(t, "app 2", store.Live, rt.Names{"lost": []string{"x"}, "rvps:///a": []string{"x"}, "y": []string{"x"}})...))
		if err != nil {
			t.Fatal(err)
		}
		r.holds(map[string]string{"y": `["x"]`, "z": noMatch})
		wantError(t, changes["rvps:///a"].Err, fault.StatusBadInput, "invalid key")
		wantError(t, changes["lost"].Err, fault.StatusBadInput, "reads back as null")
	})
}

func TestADeletedNameIsPutBackAfterAFailure(t *testing.T) {
	r := newRig(t, rt.AnolisOld, "gateway", map[string]string{"a": `["old"]`})
	failures := 0
	r.Refuse = func(operation, _ string) error {
		if operation == "delete" {
			failures = 1
		} else if operation == "register" && failures > 0 {
			failures--
			return errors.New("the disk is busy")
		}
		return nil
	}
	r.push(rt.Release(t, "app 1", store.Live, rt.Names{"a": []string{"new"}}))
	r.holds(map[string]string{"a": `["new"]`})
}

func TestANameThatAURLWouldChangeIsNeverDeleted(t *testing.T) {
	for _, name := range []string{"theirs?x", "their%73", "a/../theirs", "theirs/"} {
		r := newRig(t, rt.AnolisOld, "gateway", map[string]string{name: `["old"]`, "theirs": `["t"]`})
		changes, err := r.try(rt.Release(t, "app 1", store.Live, rt.Names{name: []string{"new"}}))
		wantError(t, errors.Join(err, changes[name].Err), fault.StatusBadInput, "push with --rvps")
		r.holds(map[string]string{name: `["old","new"]`, "theirs": `["t"]`})
	}
}

func TestALargeStoreGoesInBatches(t *testing.T) {
	names := rt.Names{}
	for i := range 3000 {
		names[fmt.Sprint("name", i)] = []string{strings.Repeat("x", 1000)}
	}
	r := newRig(t, rt.UpTo015, "kbs", nil)
	if r.push(rt.Release(t, "app 1", store.Live, names)); len(r.Writes) != len(names) {
		t.Errorf("%d writes for %d names", len(r.Writes), len(names))
	}
}

func TestTheWrongVersionIsFoundBeforeAnyWrite(t *testing.T) {
	for _, test := range []struct {
		family  rt.Family
		api     string
		version trustee.Version
		guessed bool
		want    string
	}{
		{rt.UpTo015, "rvps", trustee.Newest, false, "lists all its names"},
		{rt.UpTo015, "kbs", trustee.Newest, false, "lists all its names"},
		{rt.Anolis, "rvps", trustee.Newest, true, "lists all its names"},
		{rt.From016, "rvps", trustee.V015, false, "v0.16 or later"},
		{rt.From016, "kbs", trustee.V015, false, "v0.16 or later"},
		{rt.Anolis, "kbs", trustee.Newest, true, "404 Not Found: Plugin not found; check the address and --trustee"},
		{rt.From016, "kbs", trustee.Anolis, false, "404 Not Found"},
	} {
		r := &rig{Provider: &rt.Provider{Family: test.family}, t: t, options: push.Options{Version: test.version, Guessed: test.guessed, At: rt.Now()}}
		r.connect(test.api, push.Access{Token: push.AdminToken(adminKey, push.Claims{})})
		_, err := r.try(rt.Release(t, "app 1", store.Live, rt.Names{"a": []string{"x"}}))
		wantError(t, err, fault.StatusBadInput, test.want)
		r.holds(nil)
	}
}

func TestCredentialsAndConnections(t *testing.T) {
	values := rt.Release(t, "app 1", store.Live, rt.Names{"a": []string{"x"}})
	_, stranger, _ := ed25519.GenerateKey(nil)
	for _, access := range []push.Access{{}, {Token: push.AdminToken(stranger, push.Claims{})}} {
		r := newRig(t, rt.From016, "kbs", nil)
		r.connect("kbs", access)
		_, err := r.try(values)
		wantError(t, err, fault.StatusRefused, "401 Unauthorized: Admin auth error; check --admin-key")
	}

	r := newRig(t, rt.From016, "rvps", nil)
	server := httptest.NewUnstartedServer(r.GRPC())
	server.EnableHTTP2 = true
	server.StartTLS()
	defer server.Close()
	r.target, _ = push.RVPS(server.URL, push.Access{})
	_, err := r.try(values)
	wantError(t, errors.Join(err, r.target.Close()), fault.StatusBadInput, "SSL_CERT_FILE")
	roots := x509.NewCertPool()
	roots.AddCert(server.Certificate())
	r.target, _ = push.RVPS(server.URL, push.Access{TLS: &tls.Config{RootCAs: roots}})
	defer func() { _ = r.target.Close() }()
	r.push(values)
}

func TestARedirectIsNotFollowed(t *testing.T) {
	elsewhere := rt.Serve(t, http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the redirect was followed") }))
	target, _ := push.Gateway(rt.Serve(t, http.RedirectHandler(elsewhere, http.StatusTemporaryRedirect)), push.Access{})
	_, err := push.NewPlan(t.Context(), target, nil, push.Options{Version: trustee.Anolis})
	wantError(t, err, fault.StatusBadInput, "307")
}

func TestAdminTokenClaims(t *testing.T) {
	token, err := push.AdminToken(adminKey, push.Claims{Role: "r", Issuer: "i", Audience: "a"})()
	if err != nil {
		t.Fatal(err)
	}
	claims, _ := base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1])
	for _, want := range []string{`"role":"r"`, `"iss":"i"`, `"aud":"a"`, `"exp":`} {
		if !strings.Contains(string(claims), want) {
			t.Errorf("%s lacks %s", claims, want)
		}
	}
}
