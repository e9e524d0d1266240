package command

import (
	"bytes"

	"go.yaml.in/yaml/v3"

	"github.com/rvctl/rvctl/internal/input"
)

// ReleaseFileName is the file that init writes, and that a publisher's commands look for.
const ReleaseFileName = "rv-release.yaml"

// A ReleaseFile is what the command line takes from one. The rest is for package release.
type ReleaseFile struct {
	Release struct {
		ID    string               `yaml:"id"`
		Other map[string]yaml.Node `yaml:",inline"`
	} `yaml:"release"`
	Artifacts yaml.Node `yaml:"artifacts"`
	Values    yaml.Node `yaml:"values"`
	// Publish holds flags, by their names.
	Publish map[string][]string `yaml:"publish"`
}

// ParseReleaseFile reads the text of a release file.
func ParseReleaseFile(text []byte) (file ReleaseFile, err error) {
	err = input.YAML(text, &file)
	return file, err
}

// FindReleaseFile reads the working folder's release file, which is empty if there is none.
func FindReleaseFile() (ReleaseFile, error) {
	if Missing(ReleaseFileName) {
		return ReleaseFile{}, nil
	}
	return input.ParseText(ReleaseFileName, func(text []byte) (ReleaseFile, error) {
		file, err := ParseReleaseFile(text)
		if !bytes.Contains(text, []byte("publish")) {
			err = nil // a fault in a file that says nothing of publishing must not hold back a revocation
		}
		return file, err
	})
}
