package testserver

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// A VaultServer is HashiCorp Vault in dev mode, with the transit engine at its usual path.
type VaultServer struct {
	URL, Token string

	process *process
}

// FindVault skips the test if Vault is not installed, and returns its path.
func FindVault(t testing.TB) string {
	t.Helper()
	program, err := exec.LookPath("vault")
	if err != nil {
		testkit.Missing(t, "vault is not in $PATH; .ci/run installs it from conda-forge, if micromamba is there")
	}
	return program
}

// Vault starts the server. It holds the libraries of many clouds, which may look for
// their hosts by themselves, so the test must begin with [Isolate].
func Vault(t testing.TB) *VaultServer {
	t.Helper()
	requireOnlyLoopback(t)
	v := &VaultServer{Token: "test-root-token"}
	withFreePorts(t, 1, func(ports []string) error {
		v.URL = "http://127.0.0.1:" + ports[0]
		v.process = start(t, "env", "SNOWFLAKE_DISABLE_PLATFORM_DETECTION=true", "DBUS_SESSION_BUS_ADDRESS=/dev/null", FindVault(t),
			"server", "-dev", "-dev-no-store-token", "-dev-root-token-id="+v.Token, "-dev-listen-address=127.0.0.1:"+ports[0])
		if err := v.process.await(answers(v.URL + "/v1/sys/health")); err != nil {
			return err
		}
		// The token is made some time after the server is healthy.
		return v.process.await(func() error { return v.call(http.MethodPost, "sys/mounts/transit", `{"type":"transit"}`, nil) })
	})
	return v
}

// Stop ends the server before the test does.
func (v *VaultServer) Stop() { v.process.stop() }

// NewKey makes a transit key of a type such as "ecdsa-p256", and returns its public
// key as Vault gives it: PEM, or for Ed25519 bare base64.
func (v *VaultServer) NewKey(t testing.TB, name, keyType string) string {
	t.Helper()
	var reply struct {
		Data struct {
			Keys map[string]struct {
				PublicKey string `json:"public_key"`
			}
		}
	}
	testkit.Check(t, v.call(http.MethodPost, "transit/keys/"+name, `{"type":"`+keyType+`"}`, nil))
	testkit.Check(t, v.call(http.MethodGet, "transit/keys/"+name, "", &reply))
	return reply.Data.Keys["1"].PublicKey
}

func (v *VaultServer) call(method, path, body string, reply any) error {
	request := testkit.Must(http.NewRequest(method, v.URL+"/v1/"+path, strings.NewReader(body)))
	request.Header.Set("X-Vault-Token", v.Token)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	switch {
	case response.StatusCode >= http.StatusBadRequest:
		return fmt.Errorf("%s: %s: %s", path, response.Status, data)
	case err != nil || reply == nil:
		return err
	}
	return json.Unmarshal(data, reply)
}
