package trustcmd

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/verify"
)

// An addition is what trust add gives a publisher. It edits the YAML tree, so that the admin's comments stay.
type addition struct {
	name         string
	keys         []addedKey
	identities   []verify.IdentityRule
	roots        []string // each as a policy writes it
	repositories []string
	replace      bool

	// What apply found: whether the publisher is new, and the signers that replace took away.
	isNew    bool
	replaced verify.PublisherRule
}

type addedKey struct{ pem, fingerprint string }

// readAddition reads the files that the flags name, for a policy in dir.
func (a *app) readAddition(f *addFlags, name string, repositories []string, dir string) (change *addition, err error) {
	if err := refvalue.CheckName(name); err != nil || strings.Contains(name, "://") {
		return nil, errors.New("start with a name for the publisher, as in: rvctl trust add platform REPOSITORY --key PEM --trusted-root FILE")
	}
	if f.replace && !f.trust.NamesSigners() {
		return nil, errors.New("--replace needs the signers that stay; give them with --key or --certificate-identity")
	}
	change = &addition{name: name, replace: f.replace}
	if change.identities, err = f.trust.Identities(); err != nil {
		return nil, err
	}
	for _, path := range f.trust.Keys {
		key, err := input.ParseFile(path, pki.ParsePublic)
		if err != nil {
			return nil, err
		}
		text, textErr := pki.PublicPEM(key)
		fingerprint, fingerprintErr := pki.Fingerprint(key)
		if err := cmp.Or(pki.CheckSigningKey(key), textErr, fingerprintErr); err != nil {
			return nil, input.FileError(path, err)
		}
		change.keys = append(change.keys, addedKey{string(text), fingerprint})
	}
	rule, err := resolve(verify.PublisherRule{Repositories: repositories}, ".")
	if err != nil {
		return nil, err
	}
	change.repositories = rule.Repositories
	return change, a.readAddedRoots(f, change, dir)
}

func (a *app) readAddedRoots(f *addFlags, change *addition, dir string) error {
	paths, err := a.Roots(&f.trust)
	if err != nil {
		return err
	}
	if f.trust.Sigstore { // named and not copied, so that `trust update` keeps it current
		fetched := paths[len(paths)-1]
		if paths = paths[:len(paths)-1]; filepath.Dir(fetched) == filepath.Clean(dir) {
			fetched = filepath.Base(fetched)
		} else if fetched, err = filepath.Abs(fetched); err != nil {
			return err
		}
		change.roots = append(change.roots, fetched)
	}
	for _, path := range paths {
		roots, err := trustroot.ReadAll(path)
		if err != nil {
			return err
		}
		for _, root := range roots {
			change.roots = append(change.roots, root.JSON)
		}
	}
	return nil
}

// apply returns the text of a policy in dir, with the addition.
func (c *addition) apply(text []byte, dir string) ([]byte, error) {
	if input.OnlyComments(text) {
		text = append(text, "\nversion: 1\n"...)
	} else if json.Valid(text) {
		return nil, errors.New("is JSON, and would become YAML, which its other readers may not take; edit it by hand")
	}
	var file verify.PolicyFile
	var document yaml.Node
	if err := cmp.Or(input.YAML(text, &file), yaml.Unmarshal(text, &document)); err != nil {
		return nil, err
	}
	if hasAlias(&document) {
		return nil, errors.New("has YAML aliases, through which a change could reach another publisher; edit it by hand")
	}
	i := slices.IndexFunc(file.Publishers, func(p verify.PublisherRule) bool { return p.Name == c.name })
	if c.isNew = i < 0; c.isNew {
		if len(c.keys)+len(c.identities) == 0 {
			return nil, fmt.Errorf("has no publisher %q; to add one, say who signs for it with --key or --certificate-identity", c.name)
		}
		if c.replace {
			return nil, fmt.Errorf("has no publisher %q, so --replace would leave the old key trusted; `rvctl trust show` lists the names", c.name)
		}
		i, file.Publishers = len(file.Publishers), append(file.Publishers, verify.PublisherRule{})
		appendTo(document.Content[0], "publishers", mapping("name", c.name))
		file.TrustedRoots = nil // given roots of its own, a new publisher gets no others
	}
	unfold(document.Content[0], listIn(document.Content[0], "publishers"))
	publisher, rule := listIn(document.Content[0], "publishers").Content[i], file.Publishers[i]
	if c.replace {
		c.replaced = resolved(verify.PublisherRule{Keys: rule.Keys}, dir)
		c.replaced.Identities = rule.Identities
		unfold(publisher)
		remove(publisher, "keys", "identities")
		rule.Keys, rule.Identities = nil, nil
	}
	c.addSigners(publisher, rule, dir)
	c.addRoots(publisher, rule, file.TrustedRoots, dir)
	c.addRepositories(publisher, rule, dir)

	var out bytes.Buffer
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	err := errors.Join(encoder.Encode(&document), encoder.Close())
	return out.Bytes(), err
}

func (c *addition) addSigners(publisher *yaml.Node, rule verify.PublisherRule, dir string) {
	have := resolved(verify.PublisherRule{Keys: rule.Keys}, dir).Keys
	for _, key := range c.keys {
		if !slices.Contains(have, key.pem) {
			item := scalar(key.pem)
			item.HeadComment = key.fingerprint
			appendTo(publisher, "keys", item)
			have = append(have, key.pem)
		}
	}
	for _, id := range c.identities {
		if !slices.Contains(rule.Identities, id) {
			appendTo(publisher, "identities", mapping(
				"issuer", id.Issuer, "issuerRegexp", id.IssuerRegexp, "subject", id.Subject, "subjectRegexp", id.SubjectRegexp,
				"sourceRepository", id.SourceRepository, "sourceOwner", id.SourceOwner, "sourceRef", id.SourceRef, "runnerEnvironment", id.RunnerEnvironment))
		}
	}
}

// addRoots keeps the roots that the publisher has from the policy, since its own list takes their place.
func (c *addition) addRoots(publisher *yaml.Node, rule verify.PublisherRule, inherited []string, dir string) {
	have := rule.TrustedRoots
	if have == nil {
		have = inherited
	}
	texts := resolved(verify.PublisherRule{TrustedRoots: have}, dir).TrustedRoots
	var added []string
	for _, root := range c.roots {
		if !slices.Contains(slices.Concat(have, texts, added), root) {
			added = append(added, root)
		}
	}
	if len(added) > 0 && rule.TrustedRoots == nil {
		added = slices.Concat(inherited, added)
	}
	for _, root := range added {
		appendTo(publisher, "trustedRoots", scalar(root))
	}
}

func (c *addition) addRepositories(publisher *yaml.Node, rule verify.PublisherRule, dir string) {
	have := resolved(verify.PublisherRule{Repositories: rule.Repositories}, dir).Repositories
	for _, name := range c.repositories {
		if !slices.Contains(have, name) {
			appendTo(publisher, "repositories", scalar(name))
			have = append(have, name)
		}
	}
}

// resolve spells the parts of a rule as a loaded policy does, so that they can be compared.
func resolve(part verify.PublisherRule, dir string) (verify.PublisherRule, error) {
	part.Identities = []verify.IdentityRule{{Issuer: "any", Subject: "any"}} // a publisher needs a signer
	policy, err := verify.NewPolicy(verify.PolicyFile{Publishers: []verify.PublisherRule{part}}, dir)
	if err != nil {
		return verify.PublisherRule{}, err
	}
	return policy.Publishers()[0].Rule(), nil
}

// resolved takes what cannot be read for absent. The check of the whole policy reports it.
func resolved(part verify.PublisherRule, dir string) verify.PublisherRule {
	rule, _ := resolve(part, dir)
	return rule
}
