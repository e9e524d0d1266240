package main

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func TestServeBehindAKBSAsTheManualSetsItUp(t *testing.T) {
	for _, tool := range []string{"curl", "openssl", "jose", "jq"} {
		testkit.Tool(t, tool)
	}
	u := newUser(t)
	shell := func(script string) string {
		t.Helper()
		cmd := exec.Command("sh", "-ec", script)
		cmd.Dir = u.dir
		output, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v: %s", script, err, output)
		}
		return string(output)
	}
	_, rest, _ := strings.Cut(string(orFatal(os.ReadFile(testkit.Root()+"/docs/behind-kbs.md"))(t)), "```sh\n")
	keys, _, _ := strings.Cut(rest, "\n\n")
	shell(keys)
	u.write("policy.yaml", "kind: ConfigMap\ndata:\n  default_cpu.rego: |\n    package policy\n    executables := 4\n")

	var log bytes.Buffer
	server := exec.Command("rvctl", "serve", "--json", "--listen", "127.0.0.1:0", "--grpc-listen", "off", "--insecure-allow-sample",
		"--trustee", "anolis", "--sign-key", "token.key", "--sign-cert", "token.pem", "--policy", "policy.yaml")
	server.Dir, server.Env, server.Stderr = u.dir, append(os.Environ(), "RVCTL_HOME=home", "RVCTL_STORE="), &log
	stdout := orFatal(server.StdoutPipe())(t)
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = server.Process.Kill(), server.Wait() }()
	var addresses struct{ REST string }
	if err := json.NewDecoder(stdout).Decode(&addresses); err != nil {
		t.Fatal(err, server.Wait(), &log)
	}
	curl := "curl -q -fsS --noproxy '*' http://" + addresses.REST
	payload := shell(curl + `/api/attestation-service/certificate | cmp - token.pem
		evidence=$(printf '{"svn":"1"}' | jose b64 enc -I -)
		token=$(` + curl + `/attestation -d '{"verification_requests":[{"tee":"sample","evidence":"'$evidence'"}],"policy_ids":["default"]}')
		printf %s "${token%%.*}" | jose b64 dec -i - | jq .jwk >key.jwk
		jq -j '.x5c[0]' key.jwk | jose b64 dec -i - | openssl x509 -inform der | openssl verify -purpose sslclient -CAfile root.pem
		jose jws ver -i "$token" -k key.jwk -O -`)
	if !strings.Contains(payload, `"executables":4`) {
		t.Errorf("the ConfigMap's policy was not used: %s", payload)
	}
}
