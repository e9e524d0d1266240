package home

import (
	"fmt"
	"os"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustee"
)

const defaultsVersion = 1

// Defaults stand in for flags that are not given:
//
//	version: 1
//	trust: /etc/rvctl/trust.yaml
//	store: postgres://db.example/rvctl
//	trustee: v0.13
//	rekor-url: [https://rekor.example]
//
// Only flags that mean the same to every command are here, and none that weakens a check.
type Defaults struct {
	Version   int      `yaml:"version"`
	Trust     string   `yaml:"trust" input:"filled"`
	Store     string   `yaml:"store" input:"filled"`
	Trustee   string   `yaml:"trustee" input:"filled"`
	RekorURLs []string `yaml:"rekor-url" input:"filled"`
}

// Defaults reads the home's defaults.yaml, if it has one. Its paths are relative to the home.
func (d Dir) Defaults() (Defaults, error) {
	path := d.Path("defaults.yaml")
	if _, err := os.Lstat(path); err != nil {
		return Defaults{}, nil // commands that need no home must work where it cannot be read
	}
	return input.ParseText(path, func(text []byte) (f Defaults, err error) {
		if input.OnlyComments(text) {
			return f, nil
		}
		if err := input.YAML(text, &f); err != nil {
			return f, err
		}
		if f.Version != 0 && f.Version != defaultsVersion {
			return f, fmt.Errorf("has version %d, and this rvctl reads only %d; upgrade rvctl", f.Version, defaultsVersion)
		}
		if _, err := trustee.ParseVersion(f.Trustee); err != nil {
			return f, fmt.Errorf("trustee: %w", err)
		}
		for _, location := range append([]string{f.Trust, f.Store}, f.RekorURLs...) {
			if err := input.CheckLiteral(location); err != nil {
				return f, fmt.Errorf("a path or URL %w", err) // not quoted, since it may hold a password
			}
		}
		f.Trust, f.Store = input.LocationWithin(string(d), f.Trust), input.LocationWithin(string(d), f.Store)
		for i, location := range f.RekorURLs {
			if location != EmbeddedLog {
				f.RekorURLs[i] = input.LocationWithin(string(d), location)
			}
		}
		return f, nil
	})
}

// EmbeddedLog stands for the home's log in --rekor-url.
const EmbeddedLog = "embedded"
