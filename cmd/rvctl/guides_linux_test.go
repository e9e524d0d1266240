package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// A step is commands from a page, and what the page says that they print.
type step struct{ commands, output string }

var (
	codeBlock = regexp.MustCompile("(?s)```(sh|console)\n(.*?)```")
	prompted  = regexp.MustCompile(`(?m)^\$ ((?:.*\\\n)*.*\n)`)
)

// stepsOf reads an sh block as one step, and a console block as one for each prompt.
func stepsOf(page string) (steps []step) {
	for _, block := range codeBlock.FindAllStringSubmatch(page, -1) {
		if block[1] == "sh" {
			steps = append(steps, step{commands: block[2]})
			continue
		}
		outputs := prompted.Split(block[2], -1)[1:]
		for i, command := range prompted.FindAllStringSubmatch(block[2], -1) {
			steps = append(steps, step{command[1], outputs[i]})
		}
	}
	return steps
}

// fails reports whether the page shows the step ending in an error.
func (s step) fails() bool { return strings.Contains("\n"+s.output, "\nrvctl: ") }

var (
	date  = regexp.MustCompile(`\d{4}-\d\d-\d\d(T[\d:]{8}Z)?`)
	space = regexp.MustCompile(`\s+`)
)

// matches compares all but dates and spacing. On the page, … stands for any text.
func (s step) matches(printed string) bool {
	plain := func(text string) string { return space.ReplaceAllString(date.ReplaceAllString(text, "DATE"), "") }
	pattern := strings.ReplaceAll(regexp.QuoteMeta(plain(s.output)), "…", ".*")
	return s.output == "" || regexp.MustCompile("^"+pattern+"$").MatchString(plain(printed))
}

// Each page's steps run in order, in one shell on a terminal, beside a copy of examples/.
func TestCommandsAndOutputInTheGuides(t *testing.T) {
	t.Parallel()
	const endOfStep = "@@ end of step\n"
	guides := orFatal(filepath.Glob(filepath.Join(testkit.Root(), "docs", "guides", "*.md")))(t)
	for _, page := range append(guides, filepath.Join(testkit.Root(), "README.md")) {
		t.Run(filepath.Base(page), func(t *testing.T) {
			t.Parallel()
			s := screen{user: newUser(t), columns: 160}
			testkit.Check(t, os.CopyFS(filepath.Join(s.dir, "examples"), os.DirFS(filepath.Join(testkit.Root(), "examples"))))
			steps := stepsOf(string(orFatal(os.ReadFile(page))(t)))
			script := "go() { :; }\n" // the README's "go test" is what runs this, and "go install" builds this binary
			if filepath.Base(page) == "affirming.md" {
				script += giveEvidence(s)
			}
			for _, step := range steps {
				if step.fails() {
					step.commands = fmt.Sprintf("if {\n%s}; then exit 9; fi\n", step.commands)
				}
				script += step.commands + "echo " + endOfStep
			}
			if strings.Contains(script, "git ") {
				testkit.Tool(t, "git")
			}
			s.write("page.sh", script)

			printed := strings.Split(s.onPTY(0, "sh", "-eu", "page.sh"), endOfStep)
			if len(steps) == 0 || len(printed) != len(steps)+1 {
				t.Fatalf("%d of %d steps ran", len(printed)-1, len(steps))
			}
			for i, step := range steps {
				if !step.matches(printed[i]) {
					t.Errorf("$ %sthe page shows:\n%s\nbut it printed:\n%s", step.commands, step.output, printed[i])
				}
			}
			if _, err := os.Stat(filepath.Join(s.dir, "home")); err == nil {
				t.Error("a command without --home wrote to the reader's own home")
			}
		})
	}
}

// giveEvidence supplies what a reader would bring from a guest. It returns the start of the script.
func giveEvidence(s screen) string {
	evidence := filepath.Join(testkit.Root(), "testdata", "evidence")
	read := func(name string) string { return string(orFatal(os.ReadFile(filepath.Join(evidence, name)))(s.t)) }
	for name, source := range map[string]string{
		"snp.json": "hardware/snp.json", "certs/amd.pem": "hardware/snp-certs.pem",
		"tdx.json": "hardware/tdx.json", "collateral.json": "hardware/tdx-collateral.json",
		"azure-snp.json": "hardware/az-snp-vtpm.json", "azure-tdx.json": "hardware/az-tdx-vtpm.json",
		"tpm.json": "hardware/tpm.json", "ak.pem": "hardware/tpm-key.pem",
		"gpu.json": "nvidia/evidence.json", "driver.xml": "nvidia/driver.xml", "vbios.xml": "nvidia/vbios.json", "switch.xml": "nvidia/switch.xml",
		"token.jwt": "tokens/maa.jwt", "issuer.pem": "tokens/rs256.pem",
	} {
		testkit.Check(s.t, os.MkdirAll(filepath.Dir(filepath.Join(s.dir, name)), 0o700))
		s.write(name, read(source))
	}
	s.write("roots.pem", read("hardware/roots.pem")+read("nvidia/roots.pem"))
	const hardwareNonce, tokenNonce = "0123456789abcdef0123456789abcdef", "a fresh nonce"
	return fmt.Sprintf("rvctl() { TEST_ROOTS=roots.pem rvctl-with-test-roots \"$@\"; }\nnonce=%x gpu_nonce=%x token_nonce=%[2]x\n", hardwareNonce, tokenNonce)
}
