package command

import "github.com/rvctl/rvctl/release"

// The words that some flags take. Their checks and shell completion read the same list.
var (
	ImportFormats   = []string{"localjson", "localfs", "configmap"}
	LogLevels       = []string{"debug", "info", "warn", "error"}
	ProvenanceTypes = []string{"slsa", "sample"}
	PushProtocols   = []string{"oci"}
	PushedParts     = []string{string(release.WholeBundle), string(release.PayloadOnly), string(release.EnvelopeOnly)}
	RekorVersions   = []string{"auto", "1", "2"}
	SourceArtifacts = []string{"bundle", "provenance"}
	TokenFormats    = []string{"ear", "simple"}
)
