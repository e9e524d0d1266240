package verify

import (
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/sigstore/sigstore-go/pkg/root"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/rekor"
)

const policyVersion = 1

// PolicyFile is a trust policy as people write it:
//
//	trustedRoots: [trusted_root.json]
//	publishers:
//	  - name: platform
//	    keys: [platform.pub]
//	    names: ["pcr*", snp_launch_measurement]
//	owners: [admin.pub]
//
// A key or a root is a path, or the PEM or JSON text itself.
type PolicyFile struct {
	// Version is that of the format, and may be left out.
	Version      int             `yaml:"version" json:"version"`
	TrustedRoots []string        `yaml:"trustedRoots" json:"trustedRoots,omitempty"`
	Publishers   []PublisherRule `yaml:"publishers" json:"publishers"`
	Witnesses    WitnessRule     `yaml:"witnesses" json:"witnesses,omitzero"`
	// Owners may replace this policy once a store has pinned it.
	Owners []string `yaml:"owners" json:"owners,omitempty"`
}

// A PublisherRule says who may publish which names.
type PublisherRule struct {
	Name       string         `yaml:"name" json:"name,omitempty"`
	Keys       []string       `yaml:"keys" json:"keys,omitempty"`
	Identities []IdentityRule `yaml:"identities" json:"identities,omitempty"`
	// Threshold is how many of the keys and identities must sign; nil means 1.
	Threshold *int `yaml:"threshold" json:"threshold"`
	// LogThreshold is how many distinct logs must hold each signature; nil means 1.
	LogThreshold *int `yaml:"logThreshold" json:"logThreshold"`
	// Names are the store names it may set, where * stands for any text. Nil means all.
	Names []string `yaml:"names" json:"names"`
	// Group, if set, makes the releases of all publishers with that group alternatives
	// when a guest is matched. Otherwise a guest must satisfy each publisher.
	Group string `yaml:"group" json:"group,omitempty"`
	// TrustedRoots, if set, vouch for this publisher in place of the policy's.
	TrustedRoots []string `yaml:"trustedRoots" json:"trustedRoots,omitempty"`
	// Repositories are where it publishes, as [oci.OpenRepository] takes them.
	Repositories []string `yaml:"repositories" json:"repositories,omitempty"`
	// RequireFresh keeps its values live only while the store holds unexpired indexes of its repositories.
	RequireFresh bool `yaml:"requireFresh" json:"requireFresh,omitzero"`
	// Witnesses, if set, apply to this publisher in place of the policy's. With an empty list of keys it needs none.
	Witnesses *WitnessRule `yaml:"witnesses" json:"witnesses,omitzero"`
}

// An IdentityRule trusts a keyless signer. Each pattern is a regular expression
// that must match the whole text, and stands in place of the exact value.
type IdentityRule struct {
	Issuer        string `yaml:"issuer" json:"issuer,omitempty"`
	IssuerRegexp  string `yaml:"issuerRegexp" json:"issuerRegexp,omitempty"`
	Subject       string `yaml:"subject" json:"subject,omitempty"`
	SubjectRegexp string `yaml:"subjectRegexp" json:"subjectRegexp,omitempty"`

	// The rest, where set, must hold of the signer's [Job]. The repository and the owner
	// are URLs, and in the ref * stands for any text.
	SourceRepository  string `yaml:"sourceRepository" json:"sourceRepository,omitempty" input:"filled"`
	SourceOwner       string `yaml:"sourceOwner" json:"sourceOwner,omitempty" input:"filled"`
	SourceRef         string `yaml:"sourceRef" json:"sourceRef,omitempty" input:"filled"`
	RunnerEnvironment string `yaml:"runnerEnvironment" json:"runnerEnvironment,omitempty" input:"filled"`
}

// A WitnessRule asks for C2SP cosignatures on checkpoints.
type WitnessRule struct {
	// Keys are verifier keys, NAME+HASH+BASE64.
	Keys []string `yaml:"keys" json:"keys"`
	// Threshold is how many must cosign; nil means all.
	Threshold *int `yaml:"threshold" json:"threshold"`
}

// A Policy says whom to trust. It is safe for concurrent use.
type Policy struct {
	publishers []*Publisher
	roots      roots
	witnesses  witnesses
	owners     []trustedKey

	text   []byte
	digest string
}

// LoadPolicy reads a policy from a YAML or JSON file. Paths in it are relative
// to the file; extraRoots, relative to the working folder, join its trustedRoots.
func LoadPolicy(path string, extraRoots ...string) (*Policy, error) {
	text, err := input.ReadText(path)
	if err != nil {
		return nil, err
	}
	var file PolicyFile
	if err := input.YAML(text, &file); err != nil {
		return nil, input.FileError(path, err)
	}
	if err := input.CheckList(text, "names"); err != nil {
		return nil, input.FileError(path, err)
	}
	for _, extra := range extraRoots {
		if !isInline(extra, rootStart) {
			if extra, err = filepath.Abs(extra); err != nil {
				return nil, err
			}
		}
		file.TrustedRoots = append(file.TrustedRoots, extra)
	}
	policy, err := NewPolicy(file, filepath.Dir(path))
	return policy, input.FileError(path, err)
}

// NewPolicy checks file and reads the keys and roots that it names from dir.
func NewPolicy(file PolicyFile, dir string) (*Policy, error) {
	return compile(file, dir, func(path string) ([]byte, error) {
		return input.ReadText(input.Within(dir, path))
	})
}

// ParsePolicy reads what [Policy.Marshal] wrote. It reads no file.
func ParsePolicy(text []byte) (*Policy, error) {
	var file PolicyFile
	if err := input.JSON(text, &file); err != nil {
		return nil, err
	}
	return compile(file, "", func(path string) ([]byte, error) {
		return nil, fmt.Errorf("a stored policy cannot refer to the file %q", path)
	})
}

// Marshal returns the policy as JSON, with its keys and roots inside it. The
// same policy gives the same bytes, wherever its files lie, unless it names a
// repository by a relative path.
func (p *Policy) Marshal() []byte { return slices.Clone(p.text) }

// Digest returns "sha256:HEX" of [Policy.Marshal].
func (p *Policy) Digest() string { return p.digest }

// Publishers returns the policy's publishers.
func (p *Policy) Publishers() []*Publisher { return slices.Clone(p.publishers) }

// Owners returns the keys that may replace the policy once a store has pinned it.
func (p *Policy) Owners() []crypto.PublicKey { return publicKeys(p.owners) }

// Logs returns every log that the policy trusts for any publisher.
func (p *Policy) Logs() []*rekor.Log {
	all := slices.Clone(p.roots)
	for _, publisher := range p.publishers {
		all = all.with(publisher.roots...)
	}
	return all.logs()
}

// compile also rewrites its copy of file to hold every key, root and default,
// and keeps that as the policy's text.
func compile(file PolicyFile, dir string, read readFunc) (p *Policy, err error) {
	if file.Version != 0 && file.Version != policyVersion {
		return nil, fmt.Errorf("the policy has version %d, and this rvctl reads only %d; upgrade rvctl", file.Version, policyVersion)
	}
	if len(file.Publishers) == 0 {
		return nil, errors.New("the policy has no publishers; add one with its keys or identities")
	}
	file.Version, file.Publishers = policyVersion, slices.Clone(file.Publishers)

	p = &Policy{}
	if p.roots, file.TrustedRoots, err = read.roots(file.TrustedRoots); err != nil {
		return nil, fmt.Errorf("trustedRoots: %w", err)
	}
	if p.owners, file.Owners, err = read.keys(file.Owners); err != nil {
		return nil, fmt.Errorf("owners: %w", err)
	}
	if p.witnesses, err = newWitnesses(&file.Witnesses); err != nil {
		return nil, fmt.Errorf("witnesses: %w", err)
	}
	for i := range file.Publishers {
		rule := &file.Publishers[i]
		if rule.Name != "" && slices.ContainsFunc(p.publishers, func(other *Publisher) bool { return other.rule.Name == rule.Name }) {
			return nil, fmt.Errorf("two publishers are named %q; join them, or rename one", rule.Name)
		}
		publisher, err := newPublisher(rule, p, dir, read)
		if err != nil && rule.Name != "" {
			return nil, fmt.Errorf("publisher %q: %w", rule.Name, err)
		} else if err != nil {
			return nil, err
		}
		p.publishers = append(p.publishers, publisher)
	}
	if p.text, err = json.Marshal(file); err != nil {
		return nil, err
	}
	p.digest = fmt.Sprintf("sha256:%x", sha256.Sum256(p.text))
	return p, nil
}

// A readFunc reads a file that a policy names.
type readFunc func(path string) ([]byte, error)

// rootStart tells the text of a trusted root from a path.
const rootStart = `{`

func isInline(item, start string) bool { return strings.HasPrefix(strings.TrimSpace(item), start) }

// resolve returns the text of an item that is a path, or the text itself.
func (read readFunc) resolve(item, inlineStart string) (text []byte, label string, err error) {
	if isInline(item, inlineStart) {
		return []byte(item), "the inline text", nil
	}
	text, err = read(item)
	return text, item, err
}

func (read readFunc) roots(items []string) (all roots, texts []string, err error) {
	for _, item := range items {
		text, label, err := read.resolve(item, rootStart)
		if err != nil {
			return nil, nil, err
		}
		parsed, err := trustroot.ParseAll(text)
		if err != nil {
			return nil, nil, fmt.Errorf("%s: %w", label, err)
		}
		all = all.with(parsed...)
	}
	return all, all.texts(), nil
}

type roots []*trustroot.Root

func (r roots) with(more ...*trustroot.Root) roots {
	for _, next := range more {
		if !slices.ContainsFunc(r, func(have *trustroot.Root) bool { return have.JSON == next.JSON }) {
			r = append(r, next)
		}
	}
	return r
}

func (r roots) texts() (texts []string) {
	for _, one := range r {
		texts = append(texts, one.JSON)
	}
	return texts
}

func (r roots) logs() (logs []*rekor.Log) {
	for _, one := range r {
		logs = append(logs, one.Logs...)
	}
	return logs
}

func (r roots) material() (material root.TrustedMaterialCollection) {
	for _, one := range r {
		material = append(material, one.TrustedRoot)
	}
	return material
}
