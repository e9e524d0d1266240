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

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// A toolModule is a folder under tools/ whose go.mod pins programs.
type toolModule struct {
	name string
	tags string
	// One file of a dependency that the programs need beside them, if any.
	filePackage, file string
}

var (
	rekorV2Tools    = toolModule{name: "rekor-v2"}
	rekorV2OldTools = toolModule{name: "rekor-v2-old"}
	sigstoreTools   = toolModule{name: "sigstore"}
	grpcurlTools    = toolModule{name: "grpcurl"}
	rekorV1Tools    = toolModule{name: "rekor-v1", tags: "mysql,etcd",
		filePackage: "github.com/google/trillian/storage/mysql", file: "schema/storage.sql"}
)

// Tests change their environment and folder, so these are taken at the start.
var (
	startEnv                  = os.Environ()
	startDir, _               = os.Getwd()
	userCacheDir, errCacheDir = os.UserCacheDir()
)

// BuildTools builds every server that is not in the cache yet, so that no test
// spends its time limit on that.
func BuildTools() error {
	for _, m := range []toolModule{rekorV2Tools, rekorV2OldTools, rekorV1Tools, sigstoreTools, grpcurlTools, witnessTools} {
		if _, err := m.build(); err != nil {
			return err
		}
	}
	return nil
}

// Grpcurl returns the path of grpcurl, a gRPC client that shares no messages with rvctl.
func Grpcurl(t testing.TB) string {
	t.Helper()
	return grpcurlTools.path(t, "grpcurl")
}

// path returns the path of one of the module's programs or files, built if need be.
func (m toolModule) path(t testing.TB, program string) string {
	t.Helper()
	dir, err := m.build()
	testkit.Check(t, err)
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
	if _, err := goCommand(source, "build", "-tags="+m.tags, "-ldflags=-s", "-o", partial+"/", "tool"); err != nil {
		return "", err
	}
	if err := m.copyFile(source, partial); err != nil {
		return "", err
	}
	return dir, os.Rename(partial, dir)
}

func (m toolModule) copyFile(source, to string) error {
	if m.file == "" {
		return nil
	}
	dir, err := goCommand(source, "list", "-f", "{{.Dir}}", m.filePackage)
	if err != nil {
		return err
	}
	data, err := os.ReadFile(filepath.Join(dir, m.file))
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(to, filepath.Base(m.file)), data, 0o644)
}

func goCommand(dir string, args ...string) (string, error) {
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Env = dir, append([]string{"GOWORK=off", "CGO_ENABLED=0"}, startEnv...)
	return outputOf(cmd)
}

// cacheFolder is named for everything that decides what gets built.
func (m toolModule) cacheFolder(source string) (string, error) {
	if errCacheDir != nil {
		return "", errCacheDir
	}
	inputs := []byte(runtime.GOOS + "/" + runtime.GOARCH + " " + m.tags + m.file + "\n")
	code, _ := filepath.Glob(filepath.Join(source, "*.go")) // fails only for a bad pattern
	for _, path := range append(code, filepath.Join(source, "go.mod"), filepath.Join(source, "go.sum")) {
		data, err := os.ReadFile(path)
		if err != nil {
			return "", err
		}
		inputs = append(inputs, data...)
	}
	sum := sha256.Sum256(inputs)
	return filepath.Join(userCacheDir, "rvctl-test-tools", fmt.Sprintf("%s-%x", m.name, sum[:8])), nil
}
