package main

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/testing/testserver"
)

// A screen is a user at a terminal of some width.
type screen struct {
	user
	columns int
	env     []string
}

// onPTY runs a program with its output on a pseudo-terminal, and returns what that shows.
func (s screen) onPTY(status int, program string, args ...string) string {
	s.t.Helper()
	master := orFatal(os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0))(s.t)
	defer master.Close()
	fd := int(master.Fd())
	testkit.Check(s.t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	testkit.Check(s.t, unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: uint16(s.columns)}))
	number := orFatal(unix.IoctlGetUint32(fd, unix.TIOCGPTN))(s.t)
	terminal := orFatal(os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|syscall.O_NOCTTY, 0))(s.t)

	cmd := exec.Command(program, args...)
	cmd.Env = slices.Concat(os.Environ(), []string{"RVCTL_HOME=home", "RVCTL_STORE=", "COLUMNS=", "TERM=dumb"}, s.env)
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.dir, terminal, terminal
	testkit.Check(s.t, cmd.Start())
	testkit.Check(s.t, terminal.Close())
	data, _ := io.ReadAll(master) // ends with EIO
	text := strings.ReplaceAll(string(data), "\r\n", "\n")
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() != status {
		s.t.Fatalf("%s %s: %v, want status %d\n%s", program, args, err, status, text)
	}
	s.t.Logf("%s %s\n%s", program, strings.Join(args, " "), text)
	return text
}

// mayWrap matches a digest that is alone on its line, and messages, which may hold a command to paste.
var mayWrap = regexp.MustCompile(`^[-+ "]*[0-9a-f]{96}"?$|^(warning|rvctl|Next):`)

// shows runs a command, and wants each line to fit and the output to match each pattern.
func (s screen) shows(status int, command string, patterns ...string) string {
	s.t.Helper()
	text := s.onPTY(status, "rvctl", strings.Fields(command)...)
	before, _, _ := strings.Cut(text, "rvctl: refused")
	for line := range strings.SplitSeq(before, "\n") {
		if utf8.RuneCountInString(line) > s.columns && !mayWrap.MatchString(line) {
			s.t.Errorf("rvctl %s: %d columns cannot hold %q", command, s.columns, line)
		}
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(text) {
			s.t.Errorf("rvctl %s: at %d columns, no match for %s in\n%s", command, s.columns, pattern, text)
		}
	}
	return text
}

func atBothWidths(t *testing.T, test func(screen)) {
	for _, columns := range []int{80, 160} {
		t.Run(fmt.Sprint(columns), func(t *testing.T) {
			s := screen{user: newUser(t), columns: columns}
			testkit.Check(t, os.Symlink(testkit.Root(), filepath.Join(s.dir, "repo")))
			test(s)
		})
	}
}

// The SHA-384 of "abc", from FIPS 180-2.
const sha384OfABC = "cb00753f45a35e8bb5a03d699ac65007272c32ab0eded1631a8b605a43ff5bed8086072ba1e7cc2358baeca134c825a7"

func (s screen) writeRelease(version, model string) {
	s.write("abc", "abc")
	s.write("model", model)
	s.write("rv-release.yaml", `release: {id: qwen2.5-72b-instruct-inference, version: `+version+`}
artifacts:
  - {name: inference_proxy_sidecar, kind: binary, path: abc, algorithm: sha384}
  - {name: qwen2_5_72b_instruct_gptq_int4, kind: binary, path: model}
  - {name: snp_launch_measurement, kind: snp, ovmf: repo/examples/artifacts/OVMF.fd, vcpus: `+version[:1]+`, vcpu-type: EPYC-Milan}
`)
}

func TestTablesFitTheTerminal(t *testing.T) {
	t.Parallel()
	atBothWidths(t, func(s screen) {
		const repository = "oci-layout://registry.example.com/platform/reference-values"
		s.writeRelease("1.4.0", "one")
		s.succeeds("trust", "export", "trust", "--publisher", "platform-engineering")
		s.shows(0, "release -f rv-release.yaml --out 1 --push "+repository, `(?m)^inference_proxy_sidecar +binary +cb007`)
		s.shows(0, "sync --trust trust/trust.yaml "+repository, `(?m)^added +inference_proxy_sidecar +cb007\S+ +qwen`)
		s.writeRelease("2.0.0", "two")
		s.shows(0, "release -f rv-release.yaml --out 2")
		const first, second = "1/release-manifest.trustee-bundle.json ", "2/release-manifest.trustee-bundle.json "
		s.shows(0, "verify "+second+"--trust trust/trust.yaml", `^Verified: `, `sha256:[0-9a-f]{64}\n`)
		s.shows(0, "diff "+first+second)
		s.shows(0, "import --operation refresh "+second+"--trust trust/trust.yaml", `(?m)^replaced +snp_launch_measurement +\w`)
		s.shows(0, "values list --all", `(?m)^qwen2_5_72b_instruct_gptq_int4 +\w.* replaced$`)
		s.shows(0, "values get inference_proxy_sidecar", "^"+sha384OfABC+"\n")
		s.shows(0, "values history")
		s.shows(0, "trust show --trust trust/trust.yaml")
		s.shows(0, "status", `^OK: `, `(?m)^qwen2.5-72b-instruct-inference 2.0.0 +platform-engineering +3 `)
		s.shows(1, "status --expiring 900d", `^Needs attention: `)

		const log = " --trust trust/trust.yaml --rekor-url home/log"
		s.shows(0, "audit release "+second+log, `^Result: PASS`)
		s.shows(0, "audit store"+log, `^Result: PASS`)
		s.shows(0, "audit log"+log, `^Result: PASS`)
		s.shows(1, "audit signer --known 2"+log, `^Result: FAIL`, `#0 +key \w+ +UNEXPLAINED`, `sha256:[0-9a-f]{64}\n`)

		s.shows(0, "measure binary abc --algorithm sha384", "^"+sha384OfABC+"\n$")
		s.shows(0, "measure snp repo/examples/artifacts/OVMF.fd --vcpus 2,4 --vcpu-type EPYC-Milan --explain")
		s.shows(0, "measure pcr11 repo/examples/artifacts/uki.efi --stub-version 255 --explain")

		s.write("sample.json", `{"a_name_that_nobody_has_signed": ["`+sha384OfABC+`"]}`)
		s.shows(0, "set-reference-value --provenance-type sample --payload sample.json --insecure-allow-unsigned", `added \(insecure: unsigned\) +a_name_that_nobody_has_signed +"`)
		list := s.shows(0, "values list", `(?m)^a_name_that_nobody_has_signed +"cb00.* insecure$`)
		if wide := strings.Contains(list, sha384OfABC[:20]) && strings.Contains(list, "LOG ENTRY"); wide != (s.columns == 160) {
			s.t.Errorf("at %d columns, values list is\n%s", s.columns, list)
		}
		s.shows(1, "status", `\(insecure: unsigned\)`)
	})
}

func TestKeylessSignersFitTheTerminal(t *testing.T) {
	t.Parallel()
	sigstore := testserver.Sigstore(t)
	job := testserver.Identity{Subject: "https://ci.test/confidential-containers/reference-values/.github/workflows/release.yml@refs/tags/v1.4.0"}
	trust := " --certificate-identity " + job.Subject + " --certificate-oidc-issuer " + testserver.Issuer + " --trusted-root " + sigstore.TrustedRoot
	atBothWidths(t, func(s screen) {
		s.writeRelease("1.4.0", "one")
		s.write("token", sigstore.CA.Token(t, job))
		s.shows(0, "release -f rv-release.yaml --out 1 --identity-token token --import --signing-config "+sigstore.SigningConfig+trust)
		s.shows(0, "verify 1/release-manifest.trustee-bundle.json"+trust, `^Verified: `, `v1\.4\.0`)
		s.shows(0, "values list", `(?m)^snp_launch_measurement .* \d{4}-\d\d-\d\d$`)
		s.shows(0, "values get snp_launch_measurement")
		s.shows(0, "values history")
		s.shows(0, "status", `^OK: `)
		s.shows(0, "trust show"+trust)
	})
}

func TestAppraiseGivesATerminalTheVerdict(t *testing.T) {
	t.Parallel()
	const dir = "repo/testdata/evidence/tokens/"
	const command = "appraise --explain --evidence " + dir + "maa.jwt --evidence-key " + dir + "rs256.pem --runtime-raw-file nonce --issuer https://verifier.test --insecure-values "
	atBothWidths(t, func(s screen) {
		s.write("nonce", "a fresh nonce")
		s.write("other.json", `{"snp_launch_measurement": ["`+sha384OfABC+`"]}`)
		text := s.shows(0, command+dir+"values.json", `^Affirming: the maa evidence`, `> token\.jwt`, `Detected --tee maa`) +
			s.shows(1, command+"other.json", `^Not affirming: .* warning\n`, sha384OfABC)
		if strings.Contains(text, "eyJ") {
			s.t.Errorf("a terminal got a token:\n%s", text)
		}
		if token := s.exits(0, "affirming", strings.Fields(command+dir+"values.json")...); !regexp.MustCompile(`^eyJ[\w.-]+\n$`).MatchString(token) {
			s.t.Errorf("a pipe got %q", token)
		}
	})
}

func TestHelpFitsTheTerminal(t *testing.T) {
	t.Parallel()
	s := screen{user: newUser(t), columns: 80}
	// The words of an example must not change with the width.
	words := func(help string) string {
		_, example, _ := strings.Cut(help, "\nExample:\n")
		example, _, _ = strings.Cut(example, "\n\n")
		return strings.Join(strings.Fields(strings.ReplaceAll(example, " \\\n", " ")), " ")
	}
	var visit func(path string)
	visit = func(path string) {
		help, piped := s.shows(0, path+" --help"), s.succeeds(strings.Fields(path+" --help")...)
		if words(help) != words(piped) {
			t.Errorf("the example of rvctl%s became %s", path, words(help))
		}
		for _, section := range commandSection.FindAllStringSubmatch(help, -1) {
			for _, name := range commandName.FindAllStringSubmatch(section[1], -1) {
				visit(path + " " + name[1])
			}
		}
	}
	visit("")

	narrow := s.shows(0, "release --help")
	if got := (screen{s.user, 160, []string{"COLUMNS=80"}}).shows(0, "release --help"); got != narrow {
		t.Errorf("$COLUMNS was not honoured:\n%s", got)
	}
	if wide := (screen{s.user, 160, nil}).shows(0, "release --help"); strings.Count(wide, "\n") >= strings.Count(narrow, "\n") {
		t.Errorf("160 columns saved no line:\n%s", wide)
	}
}
