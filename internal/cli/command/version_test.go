package command

import (
	"runtime"
	"runtime/debug"
	"testing"
)

func TestVersionOfEachKindOfBuild(t *testing.T) {
	const commit, date = "0123456789abcdef0123456789abcdef01234567", "2026-03-04T05:06:07Z"
	built := func(version string, settings ...debug.BuildSetting) *debug.BuildInfo {
		return &debug.BuildInfo{Main: debug.Module{Version: version}, Settings: settings}
	}
	checkout := func(version, modified string) *debug.BuildInfo {
		return built(version, debug.BuildSetting{Key: "vcs.revision", Value: commit},
			debug.BuildSetting{Key: "vcs.time", Value: date}, debug.BuildSetting{Key: "vcs.modified", Value: modified})
	}
	for name, c := range map[string]struct {
		stamp linkerStamp
		info  *debug.BuildInfo
		want  string
	}{
		"goreleaser": {
			linkerStamp{"v1.2.0", commit, date, "false"}, built("(devel)"),
			"v1.2.0 (commit 0123456789ab, " + date + ", ",
		},
		"a snapshot of a changed checkout": {
			linkerStamp{"v1.2.1-snapshot", commit, date, "true"}, built("(devel)"),
			"v1.2.1-snapshot (commit 0123456789ab, " + date + ", with uncommitted changes, ",
		},
		"go install at a tag": {info: built("v1.2.0"), want: "v1.2.0 ("},
		"go install at a commit": {
			info: built("v0.0.0-20260304050607-0123456789ab"),
			want: "v0.0.0-20260304050607-0123456789ab (commit 0123456789ab, " + date + ", ",
		},
		"a checkout at a tag": {info: checkout("v1.2.0", "false"), want: "v1.2.0 (commit 0123456789ab, " + date + ", "},
		"a changed checkout": {
			info: checkout("v1.2.0+dirty", "true"),
			want: "v1.2.0+dirty (commit 0123456789ab, " + date + ", with uncommitted changes, ",
		},
		"no VCS stamping": {info: built("(devel)"), want: "devel (commit not recorded, "},
	} {
		want := "rvctl " + c.want + runtime.Version() + ", " + runtime.GOOS + "/" + runtime.GOARCH + ")"
		if got := describeBuild(c.stamp, c.info).String(); got != want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, want)
		}
	}
}
