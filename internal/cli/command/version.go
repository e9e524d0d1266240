package command

import (
	"cmp"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"time"

	"golang.org/x/mod/module"
)

// A linkerStamp is what .goreleaser.yaml tells a binary about its source.
type linkerStamp struct{ version, commit, date, modified string }

// The linker can set only plain string variables.
var stampVersion, stampCommit, stampDate, stampModified string

// BuildVersion describes a binary. What its build did not record is left out.
type BuildVersion struct {
	Version  string `json:"version"`
	Commit   string `json:"commit,omitempty"`
	Date     string `json:"commitDate,omitempty"`
	Modified bool   `json:"modified,omitzero"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

const unknownVersion = "devel"

// ThisVersion describes the running binary.
func ThisVersion() BuildVersion {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		info = &debug.BuildInfo{}
	}
	return describeBuild(linkerStamp{stampVersion, stampCommit, stampDate, stampModified}, info)
}

func describeBuild(stamp linkerStamp, info *debug.BuildInfo) BuildVersion {
	if stamp.version == "" {
		stamp = stampFromGo(info)
	}
	modified, _ := strconv.ParseBool(stamp.modified)
	return BuildVersion{
		Version: cmp.Or(stamp.version, unknownVersion), Commit: stamp.commit, Date: stamp.date, Modified: modified,
		Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH,
	}
}

// stampFromGo reads what the go command recorded. A build in a checkout has the
// commit; `go install` has only a version, which for an untagged commit names it.
func stampFromGo(info *debug.BuildInfo) (stamp linkerStamp) {
	if info.Main.Version != "(devel)" {
		stamp.version = info.Main.Version
	}
	if date, err := module.PseudoVersionTime(stamp.version); err == nil {
		stamp.commit, _ = module.PseudoVersionRev(stamp.version)
		stamp.date = date.Format(time.RFC3339)
	}
	for _, setting := range info.Settings {
		switch setting.Key {
		case "vcs.revision":
			stamp.commit = setting.Value
		case "vcs.time":
			stamp.date = setting.Value
		case "vcs.modified":
			stamp.modified = setting.Value
		}
	}
	return stamp
}

func (v BuildVersion) String() string {
	var details []string
	if v.Commit != "" {
		details = append(details, "commit "+v.Commit[:min(12, len(v.Commit))])
	} else if v.Version == unknownVersion {
		details = append(details, "commit not recorded")
	}
	if v.Date != "" {
		details = append(details, v.Date)
	}
	if v.Modified {
		details = append(details, "with uncommitted changes")
	}
	return "rvctl " + v.Version + " (" + strings.Join(append(details, v.Go, v.Platform), ", ") + ")"
}
