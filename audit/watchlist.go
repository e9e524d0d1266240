package audit

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"slices"
	"time"

	"github.com/sigstore/sigstore-go/pkg/root"
	sigstore "github.com/sigstore/sigstore-go/pkg/verify"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

// A watchlist recognises the entries of some publishers. It is safe for concurrent use.
type watchlist struct {
	keys       []crypto.PublicKey
	keyless    []keylessPublisher
	publishers []*verify.Publisher
	// logs are those that the publishers may use.
	logs []*rekor.Log
	// names spells out each key and identity, for people.
	names []string
	// scope differs between any two watchlists that could judge an entry differently.
	scope []byte

	shortcut
}

type keylessPublisher struct {
	*verify.Publisher
	authorities root.TrustedMaterialCollection
}

func newWatchlist(policy *verify.Policy, names []string) (*watchlist, error) {
	w := &watchlist{}
	var all []string
	for _, publisher := range policy.Publishers() {
		if all = append(all, publisher.Name()); len(names) == 0 || slices.Contains(names, publisher.Name()) {
			if err := w.add(publisher); err != nil {
				return nil, err
			}
		}
	}
	for _, name := range names {
		if !slices.Contains(all, name) {
			return nil, input.Unknown("publisher", name, all)
		}
	}
	return w, nil
}

func (w *watchlist) add(publisher *verify.Publisher) error {
	rule := publisher.Rule()
	w.publishers = append(w.publishers, publisher)
	w.keys, w.logs = append(w.keys, publisher.Keys()...), append(w.logs, publisher.Logs()...)
	for _, key := range publisher.Keys() {
		signer, _ := w.keySigner(key)
		w.names = append(w.names, wholeName(signer, publisher))
	}
	if err := w.watch(publisher.Keys(), rule.Identities); err != nil {
		return err
	}
	w.scope = fmt.Appendf(w.scope, "%q", rule.Keys)
	if len(rule.Identities) == 0 {
		return nil
	}
	for _, identity := range rule.Identities {
		subject, issuer := cmp.Or(identity.Subject, "any match of "+identity.SubjectRegexp), cmp.Or(identity.Issuer, "any match of "+identity.IssuerRegexp)
		w.names = append(w.names, wholeName(verify.Signer{Subject: subject, Issuer: issuer}, publisher))
	}
	w.scope = fmt.Appendf(w.scope, "%q%q", scopeOf(rule.Identities), rule.TrustedRoots)
	authorities, err := trustroot.Material(rule.TrustedRoots)
	w.keyless = append(w.keyless, keylessPublisher{publisher, authorities})
	return err
}

// scopeOf leaves out the conditions of identities that have none, so that stored scans stay valid.
func scopeOf(identities []verify.IdentityRule) (scope []any) {
	for _, id := range identities {
		if plain := (verify.IdentityRule{Issuer: id.Issuer, IssuerRegexp: id.IssuerRegexp, Subject: id.Subject, SubjectRegexp: id.SubjectRegexp}); id == plain {
			scope = append(scope, struct{ a, b, c, d string }{id.Issuer, id.IssuerRegexp, id.Subject, id.SubjectRegexp})
		} else {
			scope = append(scope, id)
		}
	}
	return scope
}

func (w *watchlist) matches(body []byte) bool {
	if w.rulesOut(body) {
		return false
	}
	_, found := w.use(body)
	return found
}

// use describes an entry, if it is by a watched signer.
func (w *watchlist) use(canonical []byte) (use Use, found bool) {
	body, err := rekor.ParseBody(canonical)
	if err != nil {
		return w.otherUse(canonical)
	}
	for _, logged := range body.Signatures {
		if signer, impostor, ok := w.signer(logged); ok && (!found || use.Impostor) {
			use, found = Use{Signer: signer.String(), Kind: body.Kind, Digest: digestText(body.Hash, body.Digest), Impostor: impostor}, true
		}
	}
	return use, found
}

// otherUse finds a key in an entry that ParseBody cannot read. Every kind holds
// it in base64: as PEM in Rekor v1, and as DER in Rekor v2.
func (w *watchlist) otherUse(canonical []byte) (Use, bool) {
	var entry struct {
		Kind string `json:"kind"`
	}
	holds := func(key []byte) bool { return bytes.Contains(canonical, base64.StdEncoding.AppendEncode(nil, key)) }
	for _, key := range w.keys {
		text, _ := pki.PublicPEM(key) // the policy has written this key already
		der, _ := x509.MarshalPKIXPublicKey(key)
		if (holds(text) || holds(der)) && input.JSON(canonical, &entry) == nil {
			signer, _ := w.keySigner(key)
			return Use{Signer: signer.String(), Kind: fmt.Sprintf("%.40s", entry.Kind)}, true
		}
	}
	return Use{}, false
}

func (w *watchlist) signer(logged rekor.LoggedSignature) (signer verify.Signer, impostor, ok bool) {
	if logged.Certificate == nil {
		signer, ok = w.keySigner(logged.PublicKey())
		return signer, false, ok
	}
	certificate, err := x509.ParseCertificate(logged.Certificate)
	if err != nil {
		return signer, false, false
	}
	if signer, ok = w.keySigner(certificate.PublicKey); ok || len(w.keyless) == 0 {
		return signer, false, ok
	}
	claimed, err := signers.OfCertificate(certificate)
	if err != nil {
		return signer, false, false
	}
	signer = verify.Signer(claimed.ID)
	for _, publisher := range w.keyless {
		if publisher.Accepts(signer, verify.Job(claimed.Job)) {
			if publisher.certified(certificate) {
				return signer, false, true
			}
			impostor = true
		}
	}
	return signer, impostor, impostor
}

// certified reports whether one of p's authorities issued c. The entry does not say
// when it was signed, and an authority's time may begin or end within c's own.
func (p keylessPublisher) certified(c *x509.Certificate) bool {
	return slices.ContainsFunc([]time.Time{c.NotBefore, c.NotAfter}, func(t time.Time) bool {
		_, err := sigstore.VerifyLeafCertificate(t, c, p.authorities)
		return err == nil
	})
}

func (w *watchlist) keySigner(key crypto.PublicKey) (verify.Signer, bool) {
	if !slices.ContainsFunc(w.keys, func(watched crypto.PublicKey) bool { return pki.SameKey(watched, key) }) {
		return verify.Signer{}, false
	}
	fingerprint, _ := pki.Fingerprint(key) // the policy has taken this key's already
	return verify.Signer{Key: fingerprint}, true
}
