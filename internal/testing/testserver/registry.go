package testserver

import (
	"encoding/base64"
	"fmt"
	"path/filepath"
	"testing"

	"golang.org/x/crypto/bcrypt"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// An OCIRegistry is Debian's docker-registry, which has no referrers API.
type OCIRegistry struct {
	Host string // 127.0.0.1:PORT, as it stands in a reference
	Dir  string // its storage

	process *process
}

// Registry starts a registry that is open to all.
func Registry(t testing.TB) *OCIRegistry {
	t.Helper()
	return startRegistry(t, "")
}

// RegistryWithLogin starts a registry that wants this login for every request.
func RegistryWithLogin(t testing.TB, user, password string) *OCIRegistry {
	t.Helper()
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	testkit.Check(t, err)
	htpasswd := writeFile(t, "htpasswd", fmt.Appendf(nil, "%s:%s\n", user, hash))
	return startRegistry(t, fmt.Sprintf("auth: {htpasswd: {realm: test, path: %q}}\n", htpasswd))
}

func startRegistry(t testing.TB, moreConfig string) *OCIRegistry {
	t.Helper()
	program := testkit.Tool(t, "docker-registry")
	r := &OCIRegistry{Dir: t.TempDir()}
	withFreePorts(t, 1, func(ports []string) error {
		r.Host = "127.0.0.1:" + ports[0]
		config := fmt.Sprintf("version: 0.1\nlog: {level: warn}\nstorage: {filesystem: {rootdirectory: %q}}\nhttp: {addr: %q}\n", r.Dir, r.Host)
		r.process = start(t, program, "serve", writeFile(t, "config.yml", []byte(config+moreConfig)))
		return r.process.await(answers("http://" + r.Host + "/"))
	})
	return r
}

// Stop ends the registry before the test does.
func (r *OCIRegistry) Stop() { r.process.stop() }

// DockerConfig returns a folder for DOCKER_CONFIG with a login to the registry.
func (r *OCIRegistry) DockerConfig(t testing.TB, user, password string) string {
	t.Helper()
	login := base64.StdEncoding.EncodeToString([]byte(user + ":" + password))
	return filepath.Dir(writeFile(t, "config.json", fmt.Appendf(nil, `{"auths":{%q:{"auth":%q}}}`, r.Host, login)))
}
