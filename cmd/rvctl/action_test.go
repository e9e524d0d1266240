package main

import (
	"encoding/pem"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/secure-systems-lab/go-securesystemslib/encrypted"
	"go.yaml.in/yaml/v3"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/testing/testserver"
)

const proxyRelease = "release: {id: proxy, version: 1}\nartifacts: [{name: proxy, kind: binary, path: proxy}]\n"

// A jobStep is a step of a GitHub action or workflow.
type jobStep struct {
	Name, ID, Run string
	Env, With     map[string]string
}

// A runner stands in for a CI runner, with a user's folder as the workspace.
type runner struct {
	user
	env map[string]string
}

func newRunner(t *testing.T) runner {
	testkit.Tool(t, "jq")
	r := runner{newUser(t), map[string]string{"PATH": os.Getenv("PATH"), "HOME": t.TempDir()}}
	r.write("proxy", "proxy")
	r.write("rv-release.yaml", proxyRelease)
	return r
}

func (r runner) recipe(name string, v any) {
	r.t.Helper()
	if err := yaml.Unmarshal(orFatal(os.ReadFile(filepath.Join(testkit.Root(), name)))(r.t), v); err != nil {
		r.t.Fatal(err)
	}
}

func (r runner) shell(status int, script string) (log string) {
	r.t.Helper()
	cmd := exec.Command(testkit.Tool(r.t, "bash"), "--noprofile", "--norc", "-eo", "pipefail", "-c", script)
	cmd.Dir = r.dir
	for name, value := range r.env {
		cmd.Env = append(cmd.Env, name+"="+value)
	}
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status {
		r.t.Fatalf("%v, want exit status %d:\n%s", err, status, out)
	}
	return string(out)
}

// action runs the script step of action.yml, wired as that file wires it.
func (r runner) action(status int, with map[string]string) (outputs map[string]string, log string) {
	r.t.Helper()
	var action struct {
		Inputs  map[string]struct{ Default string }
		Outputs map[string]struct{ Value string }
		Runs    struct{ Steps []jobStep }
	}
	r.recipe("action.yml", &action)
	step := action.Runs.Steps[len(action.Runs.Steps)-1]
	if strings.Contains(step.Run, "${{") {
		r.t.Fatalf("the runner would paste text into the script: %s", step.Run)
	}
	inputs := map[string]string{}
	for name, input := range action.Inputs {
		inputs["${{ inputs."+name+" }}"] = input.Default
	}
	inputs["${{ inputs.rvctl }}"] = "rvctl"
	for name, value := range with {
		if _, known := action.Inputs[name]; !known {
			r.t.Fatalf("the action has no input %q", name)
		}
		inputs["${{ inputs."+name+" }}"] = value
	}
	for name, expression := range step.Env {
		r.env[name] = inputs[expression]
		delete(inputs, expression)
	}
	if len(inputs) > 0 {
		r.t.Fatalf("inputs that never reach the script: %q", slices.Collect(maps.Keys(inputs)))
	}
	r.env["GITHUB_ACTION_PATH"], r.env["GITHUB_OUTPUT"] = testkit.Root(), filepath.Join(r.t.TempDir(), "output")
	log = r.shell(status, step.Run)

	written, _ := os.ReadFile(r.env["GITHUB_OUTPUT"]) // absent after a failure
	outputs = map[string]string{}
	for rest := string(written); rest != ""; {
		var heading, value string
		heading, rest, _ = strings.Cut(rest, "\n")
		name, end, _ := strings.Cut(heading, "<<")
		value, rest, _ = strings.Cut(rest, "\n"+end+"\n")
		if action.Outputs[name].Value != "${{ steps."+step.ID+".outputs."+name+" }}" {
			r.t.Fatalf("the script wrote %q, which is no output of the action", heading)
		}
		outputs[name] = value
	}
	return outputs, log
}

func TestActionSignsLogsAndPushes(t *testing.T) {
	r, key := newRunner(t), testbundle.NewKey()
	first, second, registry := testserver.RekorV2(t), testserver.RekorV2(t), testserver.Registry(t)
	outputs, log := r.action(0, map[string]string{
		"sign-key":     key.PrivatePEM(),
		"rekor-url":    first.URL + "\r\n\n  " + second.URL + "\n",
		"trusted-root": first.TrustedRoot + "\n" + second.TrustedRoot,
		"push-to":      "oci://" + registry.Host + "/values:v1",
		"version":      "1.10",
	})
	if want := "rv-release-proxy-1.10/release-manifest.trustee-bundle.json"; outputs["bundle"] != want {
		t.Errorf("the bundle is %q, want %q", outputs["bundle"], want)
	}
	if secret := strings.Split(key.PrivatePEM(), "\n")[1]; strings.Contains(log, secret) {
		t.Errorf("the log shows the key:\n%s", log)
	}
	r.write("signer.pub", key.PublicPEM())
	for source, root := range map[string]string{
		outputs["bundle"]: first.TrustedRoot,
		"oci://" + registry.Host + "/values@" + outputs["oci-digest"]: second.TrustedRoot,
	} {
		report := r.succeeds("verify", source, "--key", "signer.pub", "--trusted-root", root, "--json")
		if !strings.Contains(report, `"`+outputs["payload-digest"]+`"`) {
			t.Errorf("%s does not have the payload %q:\n%s", source, outputs["payload-digest"], report)
		}
	}
}

var commandsStopped = regexp.MustCompile(`(?s)\A::stop-commands::([0-9a-f]{32})\n.*\n::([0-9a-f]{32})::\n\z`)

func TestActionKeepsHostileInputsAsText(t *testing.T) {
	for _, text := range []string{
		"two  words ", `it's "quoted" \n`, "$(touch ran) `touch ran` $HOME", "a; touch ran #", `"; touch ran; "`, "--dry-run", "*",
		"a\noci-digest=forged", "a\nEOF\noci-digest<<EOF\nforged", "a\n::error::forged",
	} {
		r := newRunner(t)
		r.write(text+".yaml", proxyRelease)
		outputs, log := r.action(0, map[string]string{"rekor-url": "embedded", "file": text + ".yaml", "out": text})
		if outputs["bundle"] != text+"/release-manifest.trustee-bundle.json" || outputs["oci-digest"] != "" {
			t.Errorf("%q gave the outputs %q", text, outputs)
		}
		if _, err := os.Stat(filepath.Join(r.dir, outputs["bundle"])); err != nil {
			t.Error(err)
		}

		// In these inputs it is an error, which may quote it.
		logs := []string{log}
		for _, name := range []string{"expires", "sign-key", "rekor-url", "signing-config", "trusted-root"} {
			outputs, log = r.action(2, map[string]string{"rekor-url": "embedded", "args": "--dry-run", name: text + "\n:"})
			if logs = append(logs, log); len(outputs) > 0 || !strings.Contains(log, "rvctl: ") {
				t.Errorf("%s %q gave the outputs %q and the log:\n%s", name, text, outputs, log)
			}
		}
		for _, log := range logs {
			if token := commandsStopped.FindStringSubmatch(log); token == nil || token[1] != token[2] {
				t.Errorf("%q: the runner would obey commands in:\n%s", text, log)
			}
		}
		if _, err := os.Stat(filepath.Join(r.dir, "ran")); err == nil {
			t.Errorf("%q ran a command", text)
		}
	}
}

func TestActionPassesEachLineAsOneArgument(t *testing.T) {
	outputs, log := newRunner(t).action(0, map[string]string{
		"rekor-url": "embedded", "id": "$(echo id) *", "push-to": "oci-layout://$(echo a) b:v1",
		"args": "--dry-run\n\n--artifact-version=$(echo 1) 'x' *\n",
	})
	for _, want := range []string{`"id": "$(echo id) *"`, `"version": "$(echo 1) 'x' *"`, `"uri": "oci-layout://$(echo a) b:v1"`} {
		if !strings.Contains(log, want) {
			t.Errorf("want %s in:\n%s", want, log)
		}
	}
	if outputs["bundle"] != "" || !strings.HasPrefix(outputs["payload-digest"], "sha256:") {
		t.Errorf("a dry run gave the outputs %q", outputs)
	}
}

func TestActionOpensAnEncryptedKey(t *testing.T) {
	const password = "it's $(a) \"password\" "
	r := newRunner(t)
	plain, _ := pem.Decode([]byte(testbundle.NewKey().PrivatePEM()))
	sealed := orFatal(encrypted.Encrypt(plain.Bytes, []byte(password)))(t)
	key := string(pem.EncodeToMemory(&pem.Block{Type: "ENCRYPTED SIGSTORE PRIVATE KEY", Bytes: sealed}))
	r.action(0, map[string]string{"rekor-url": "embedded", "sign-key": key, "key-password": password})
	if _, log := r.action(2, map[string]string{"rekor-url": "embedded", "sign-key": key, "key-password": "wrong"}); !strings.Contains(log, "password") {
		t.Errorf("a wrong password gave:\n%s", log)
	}
}

func TestActionFollowsTheFileThatItIsGiven(t *testing.T) {
	r := newRunner(t)
	file := "release: {id: %s, version: 1}\nvalues: {level: 1}\npublish:\n  rekor-url: embedded\n  push: oci-layout://%[1]s\n"
	r.write("rv-release.yaml", fmt.Sprintf(file, "guest"))
	r.write("model.yaml", fmt.Sprintf(file, "model"))
	// Should the action add --sigstore after all, this keeps it from the public service.
	const private = "--tuf-url=http://127.0.0.1:1"
	if _, log := r.action(2, map[string]string{"args": private}); !strings.Contains(log, "have no effect without --sigstore") {
		t.Fatalf("the action did not leave the choice of log to the file:\n%s", log)
	}
	r.action(0, map[string]string{})
	r.action(0, map[string]string{"file": "model.yaml"})
	outputs, _ := r.action(0, map[string]string{"command": "revoke", "file": "model.yaml", "version": "1", "reason": "flawed"})
	if want := "rv-release-model-1/revocation.bundle.json"; outputs["bundle"] != want {
		t.Errorf("the revocation is %q, want %q", outputs["bundle"], want)
	}
}

func TestActionKnowsItsCommands(t *testing.T) {
	if _, log := newRunner(t).action(2, map[string]string{"command": "serve"}); !strings.HasPrefix(log, "::error::command must be") {
		t.Errorf("the log is:\n%s", log)
	}
}

func TestActionStillPushesLatestForAWorkflowThatNamesItsLog(t *testing.T) {
	r := newRunner(t)
	r.env["RVCTL_HOME"] = "home"
	r.action(0, map[string]string{"rekor-url": "embedded", "push-to": "oci-layout://layout"})
	r.succeeds("verify", "oci-layout://layout:latest")
	r.succeeds("sync", "oci-layout://layout")
}

func TestActionOnFreshRunnersWithOnlyPushTo(t *testing.T) {
	t.Parallel()
	const source = "https://github.example/org/proxy"
	sigstore, repository := testserver.Sigstore(t), "oci://"+testserver.Registry(t).Host+"/org/rv"
	mirror := sigstore.Mirror(t)
	job := func(tag string, with map[string]string) map[string]string {
		r := newRunner(t)
		maps.Copy(r.env, sigstore.CA.GitHubActions(t, testserver.Identity{Subject: source + "/.github/workflows/release.yml@refs/tags/" + tag, Repository: source}))
		r.write("proxy", tag)
		r.write("rv-release.yaml", strings.Replace(proxyRelease, "version: 1", "version: "+tag, 1))
		with["push-to"], with["args"] = repository, strings.Join(mirror.Flags(), "\n")
		outputs, log := r.action(0, with)
		if strings.Contains(log, "was not verified") {
			t.Errorf("the job has built on an index unseen:\n%s", log)
		}
		return outputs
	}
	first := job("v1", map[string]string{})
	job("v2", map[string]string{})

	site := newUser(t)
	site.write("home/trust.yaml", fmt.Sprintf("publishers: [{name: org, repositories: [%q], identities: [{issuer: %q, subjectRegexp: '.*', sourceRepository: %q}]}]",
		repository, testserver.Issuer, source))
	site.rejects("fetch it with `rvctl trust update`", "sync", "--sigstore")
	site.succeeds(append([]string{"trust", "update"}, mirror.Flags()...)...)
	site.refuses("unknown-log", "sync")
	if out := site.succeeds("sync", "--sigstore"); !strings.Contains(out, "2 added") {
		t.Errorf("the first sync gives:\n%s", out)
	}
	site.succeeds("verify", repository+"@"+first["oci-digest"], "--sigstore")

	job("v3", map[string]string{"command": "revoke", "id": "proxy", "version": "v1", "reason": "CVE-1"})
	if outputs := job("v3", map[string]string{"command": "index", "expires": "7d"}); outputs["bundle"]+outputs["payload-digest"] != "" {
		t.Errorf("index gave the outputs %q", outputs)
	}
	if out := site.succeeds("sync", "--sigstore"); !strings.Contains(out, "index 4 of org") {
		t.Errorf("the second sync gives:\n%s", out)
	}
	if live := site.succeeds("values", "get", "proxy"); !strings.Contains(live, testbundle.Digest("v2")) || strings.Contains(live, testbundle.Digest("v1")) {
		t.Errorf("the site holds:\n%s", live)
	}
	site.succeeds("audit", "signer", "--sigstore", "--rekor-url", sigstore.Log.Dir, "--known", repository)
}

func TestOwnReleaseWorkflowSignsKeylessAndVerifies(t *testing.T) {
	const workflowRef = "example/rvctl/.github/workflows/release.yml@refs/tags/v1.0.0"
	r, sigstore := newRunner(t), testserver.Sigstore(t)
	maps.Copy(r.env, sigstore.CA.GitHubActions(t, testserver.Identity{
		Subject: "https://github.example/" + workflowRef, Issuer: "https://token.actions.githubusercontent.com",
	}))
	maps.Copy(r.env, map[string]string{
		"GITHUB_SERVER_URL": "https://github.example", "GITHUB_WORKFLOW_REF": workflowRef, "RVCTL": "rvctl",
	})

	// What the checkout and GoReleaser would have left.
	r.shell(0, "mkdir -p .github dist/rvctl_{linux,darwin}_{amd64_v1,arm64_v8.0}\n"+
		"for dir in dist/*; do echo $dir >$dir/rvctl; done; echo sums >dist/checksums.txt")
	r.write("dist/image.json", `{"schemaVersion":2,"mediaType":"application/vnd.oci.image.index.v1+json","manifests":[]}`)
	r.write(".github/rv-release.yaml", string(orFatal(os.ReadFile(filepath.Join(testkit.Root(), ".github/rv-release.yaml")))(t)))

	var workflow struct {
		Jobs map[string]struct{ Steps []jobStep }
	}
	r.recipe(".github/workflows/release.yml", &workflow)
	steps := workflow.Jobs["release"].Steps
	i := slices.IndexFunc(steps, func(s jobStep) bool { return s.ID == "rvctl" })
	sign, update, verify, mirror := steps[i], steps[i+1], steps[i+2], sigstore.Mirror(t).Flags()
	sign.With["rvctl"], sign.With["version"], sign.With["args"] = "rvctl", "v1.0.0", strings.Join(mirror, "\n")
	outputs, _ := r.action(0, sign.With)
	r.shell(0, update.Run+" "+strings.Join(mirror, " "))
	r.env["BUNDLE"] = outputs["bundle"]
	r.shell(0, verify.Run)

	r.write("dist/checksums.txt", "other sums")
	if log := r.shell(1, verify.Run); !strings.Contains(log, "artifact-mismatch") {
		t.Errorf("other checksums gave:\n%s", log)
	}
}

func TestGitLabExample(t *testing.T) {
	const password = `a "pass" $word`
	r, key := newRunner(t), testbundle.NewKey()
	log, registry := testserver.RekorV2(t), testserver.RegistryWithLogin(t, "gitlab-ci-token", password)
	host := registry.LikeGitLab(t)
	r.write("release key", key.PrivatePEM())
	r.write("signer.pub", key.PublicPEM())
	maps.Copy(r.env, map[string]string{
		"CI_REGISTRY": host, "CI_REGISTRY_IMAGE": host + "/team/app", "CI_COMMIT_TAG": "v1.0.0",
		"CI_REGISTRY_USER": "gitlab-ci-token", "CI_REGISTRY_PASSWORD": password,
		"RELEASE_KEY": "release key", "REKOR_URL": log.URL, "ROOT": log.TrustedRoot, "TMPDIR": t.TempDir(),
	})
	var jobs map[string]struct{ Script []string }
	r.recipe("examples/gitlab-ci.yml", &jobs)
	r.shell(0, strings.Join(jobs["rv-release"].Script, "\n")+`
		. ./rv-release.env
		rvctl verify "oci://$CI_REGISTRY_IMAGE/reference-values@$RV_OCI_DIGEST" --key signer.pub --trusted-root "$ROOT"`)
	r.shell(0, strings.Join(jobs["rv-index"].Script, "\n")+`
		rvctl sync "oci://$CI_REGISTRY_IMAGE/reference-values" --key signer.pub --trusted-root "$ROOT" | grep 'index 2 '`)
}
