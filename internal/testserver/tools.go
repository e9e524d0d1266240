package testserver

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/gofrs/flock"

	"github.com/rvctl/rvctl/internal/testkit"
)

// A toolModule is a folder under tools/ whose go.mod pins programs.
type toolModule struct {
	name string
	tags string
}

var (
	rekorV2Tools    = toolModule{name: "rekor-v2"}
	rekorV2OldTools = toolModule{name: "rekor-v2-old"}
	rekorV1Tools    = toolModule{name: "rekor-v1", tags: "mysql,etcd"}
)

// Tests change their environment, so builds use that of the start.
var (
	startEnv                  = os.Environ()
	userCacheDir, errCacheDir = os.UserCacheDir()
)

// BuildTools builds every server that is not in the cache yet, so that no test
// spends its time limit on that.
func BuildTools() error {
	for _, m := range []toolModule{rekorV2Tools, rekorV2OldTools, rekorV1Tools} {
		if _, err := m.build(); err != nil {
			return err
		}
	}
	return nil
}

// path returns the path of one of the module's programs, built if need be.
func (m toolModule) path(t testing.TB, program string) string {
	t.Helper()
	dir, err := m.build()
	check(t, err)
	return filepath.Join(dir, program)
}

// build returns the cache folder that holds the module's programs.
func (m toolModule) build() (string, error) {
	source := filepath.Join(testkit.Root(), "tools", m.name)
	dir, err := m.cacheFolder(source)
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return "", err
	}
	lock := flock.New(dir + ".lock") // go test runs several packages at once
	if err := lock.Lock(); err != nil {
		return "", err
	}
	defer lock.Close()
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	partial := dir + ".partial"
	if err := os.RemoveAll(partial); err != nil {
		return "", err
	}
	cmd := exec.Command("go", "build", "-tags="+m.tags, "-ldflags=-s", "-o", partial+"/", "tool")
	cmd.Dir = source
	cmd.Env = append([]string{"GOWORK=off", "CGO_ENABLED=0"}, startEnv...)
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("cannot build %s: %w\n%s", source, err, output)
	}
	return dir, os.Rename(partial, dir)
}

// cacheFolder is named for everything that decides what gets built.
func (m toolModule) cacheFolder(source string) (string, error) {
	if errCacheDir != nil {
		return "", errCacheDir
	}
	inputs := []byte(runtime.GOOS + "/" + runtime.GOARCH + " " + m.tags + "\n")
	for _, name := range []string{"go.mod", "go.sum"} {
		data, err := os.ReadFile(filepath.Join(source, name))
		if err != nil {
			return "", err
		}
		inputs = append(inputs, data...)
	}
	sum := sha256.Sum256(inputs)
	return filepath.Join(userCacheDir, "rvctl-test-tools", fmt.Sprintf("%s-%x", m.name, sum[:8])), nil
}
