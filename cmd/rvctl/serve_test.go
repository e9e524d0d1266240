package main

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// tokenRecipe is how docs/serve.md makes an admin's token.
func tokenRecipe(t *testing.T) string {
	t.Helper()
	page := string(orFatal(os.ReadFile(testkit.Root() + "/docs/serve.md"))(t))
	_, rest, _ := strings.Cut(page, "b64url() {")
	recipe, _, _ := strings.Cut(rest, "\n\n")
	return "b64url() {" + recipe + "\n"
}

func TestServeFromStartToSignal(t *testing.T) {
	testkit.Tool(t, "curl")
	testkit.Tool(t, "openssl")
	u := newUser(t)
	shell := func(script string) string {
		cmd := exec.Command("sh", "-ec", script)
		cmd.Dir = u.dir
		return string(orFatal(cmd.Output())(t))
	}
	shell("openssl genpkey -algorithm ed25519 -out admin.key; openssl pkey -in admin.key -pubout -out admin.pub")

	var log bytes.Buffer
	server := exec.Command("rvctl", "serve", "--json", "--listen", "127.0.0.1:0", "--grpc-listen", "off", "--admin-key", "admin.pub")
	server.Dir, server.Env, server.Stderr = u.dir, append(os.Environ(), "RVCTL_HOME=home", "RVCTL_STORE="), &log
	stdout := orFatal(server.StdoutPipe())(t)
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = server.Process.Kill() }()
	var addresses struct{ REST string }
	if err := json.NewDecoder(stdout).Decode(&addresses); err != nil {
		t.Fatal(err, server.Wait(), &log)
	}
	curl := "curl -q -s --noproxy '*' -w ' %{http_code}' http://" + addresses.REST
	wants := func(script, want string) {
		t.Helper()
		if got := shell(script); !strings.HasSuffix(got, want) {
			t.Errorf("%s: got %s, want %s", script, got, want)
		}
	}

	u.write("app", "abc")
	u.succeeds("release", "--artifact-type", "binary", "--artifact", "app", "--artifact-id", "app", "--artifact-version", "1", "--import")
	time.Sleep(time.Second)
	wants(curl+"/api/rvps/query", `{"app":["ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"]} 200`) // FIPS 180-2
	wants(curl+"/api/rvps/delete/app -X DELETE", " 401")
	wants(tokenRecipe(t)+curl+`/api/rvps/delete/app -X DELETE -H "Authorization: Bearer $token"`, " 200")
	u.exits(1, "", "values", "get", "app")
	u.exits(3, "address already in use", "serve", "--listen", addresses.REST, "--grpc-listen", "off")

	if err := server.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	if err := server.Wait(); err != nil {
		t.Errorf("after SIGTERM: %v", err)
	}
	for line := range bytes.Lines(log.Bytes()) {
		if !json.Valid(line) {
			t.Errorf("the log has a line that is not JSON: %s", line)
		}
	}
}

func TestServeRefusesBadSettings(t *testing.T) {
	u := newUser(t)
	u.write("p256.pub", testbundle.NewKey().PublicPEM())
	for want, flags := range map[string][]string{
		"is not an Ed25519 key": {"--admin-key", "p256.pub"},
		"go together":           {"--tls-cert", "a.crt"},
		"need TLS":              {"--client-ca", "ca.crt"},
		"would let nobody in":   {"--close-reads"},
		"is empty":              {"--tls-cert", ""},
		"is not one host":       {"--allow-host", "*"},
		"the import folder":     {"--import-dir", "absent"},
		"is not TEE=VALUE":      {"--evidence-key", "p256.pub"},
		"absent.yaml":           {"--trust", "absent.yaml"},
		"write HOST:PORT":       {"--listen", "8081"},
		"both off":              {"--listen", "off"},
	} {
		u.rejects(want, append([]string{"serve", "--listen", "127.0.0.1:0", "--grpc-listen", "off"}, flags...)...)
	}
}
