package measure

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/names"
)

const (
	// maxLaunches keeps a manifest, which repeats the command line for each value, well within its limits.
	maxLaunches = 512

	vcpusMark = "{vcpus}"
)

// tdxLaunches returns each command line with each memory size.
func (j *job) tdxLaunches() ([]tdxLaunch, error) {
	host, err := j.tdxHost()
	if err != nil {
		return nil, err
	}
	lines, err := j.commandLines()
	if err != nil {
		return nil, err
	}
	sizes, err := j.memorySizes()
	if err != nil {
		return nil, err
	}
	switch {
	case host.header != "patched" || !j.given("initrd"):
		sizes = []int64{0} // only the initrd's address depends on it
	case len(sizes) == 0:
		return nil, errors.New("a patched kernel header holds the initrd's address, which depends on the guest's memory; give --memory, such as 2G")
	}
	if len(lines)*len(sizes) > maxLaunches {
		return nil, errTooManyLaunches
	}
	var launches []tdxLaunch
	for _, size := range sizes {
		for _, line := range lines {
			var label []string
			if len(sizes) > 1 {
				label = append(label, "memory="+memoryText(size))
			}
			if len(lines) > 1 {
				label = append(label, line.label)
			}
			launches = append(launches, tdxLaunch{host, line.text, size, strings.Join(label, ",")})
		}
	}
	return launches, nil
}

var errTooManyLaunches = fmt.Errorf("--append, --vcpus and --memory give more than the limit of %d combinations; one size from 2816M up stands for all larger ones", maxLaunches)

type commandLine struct{ text, label string }

// commandLines returns the distinct command lines, exactly as typed but for the vCPU count.
func (j *job) commandLines() (lines []commandLine, err error) {
	counts, err := j.numbers("vcpus", 1, maxVCPUs)
	if err != nil {
		return nil, err
	}
	texts := j.req.Flags["append"]
	if len(texts) == 0 {
		texts = []string{""}
	}
	if marked := slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(text, vcpusMark) }); marked != j.given("vcpus") {
		return nil, fmt.Errorf("--vcpus and %s in --append go together, as in: --append 'nr_cpus=%[1]s' --vcpus 1-8; nothing else here depends on the count", vcpusMark)
	}
	add := func(text, label string) {
		if !slices.ContainsFunc(lines, func(l commandLine) bool { return l.text == text }) {
			lines = append(lines, commandLine{text, label})
		}
	}
	for i, text := range texts {
		if strings.ContainsRune(text, 0) || !utf8.ValidString(text) {
			return nil, fmt.Errorf("--append must be UTF-8 text without a NUL, not %.80q", text)
		}
		label := fmt.Sprintf("append=%d", i+1)
		if !strings.Contains(text, vcpusMark) {
			add(text, label)
		} else {
			if label += ","; len(texts) == 1 {
				label = ""
			}
			for _, count := range counts[:min(len(counts), maxLaunches+1)] {
				add(strings.ReplaceAll(text, vcpusMark, strconv.Itoa(count)), fmt.Sprintf("%svcpus=%d", label, count))
			}
		}
		if len(lines) > maxLaunches {
			return nil, errTooManyLaunches
		}
	}
	return lines, nil
}

// memorySize wants a unit: QEMU takes a bare number for MiB, and libvirt for KiB.
var memorySize = regexp.MustCompile(`^(?i)([1-9][0-9]{0,6}) ?([MGT])(?:iB?)?$`)

// memorySizes returns the distinct sizes in bytes, in ascending order.
func (j *job) memorySizes() (sizes []int64, err error) {
	for _, item := range j.list("memory") {
		found := memorySize.FindStringSubmatch(item)
		if found == nil || strings.EqualFold(found[2], "T") && len(found[1]) > 4 {
			return nil, fmt.Errorf("--memory takes whole numbers with the unit M, G or T, such as 2G or 2560M, not %.40q", item)
		}
		n, _ := strconv.ParseInt(found[1], 10, 64)
		sizes = append(sizes, n<<(20+10*strings.Index("MGT", strings.ToUpper(found[2]))))
	}
	slices.Sort(sizes)
	return slices.Compact(sizes), nil
}

func memoryText(size int64) string {
	if size%(1<<30) == 0 {
		return fmt.Sprintf("%dG", size>>30)
	}
	return fmt.Sprintf("%dM", size>>20)
}

// tdxValues returns the names of the values to give, in the order in which they are printed.
func (j *job) tdxValues() ([]string, error) {
	usual, all := slices.Clone(usualTDXValues), j.kind.Choices("value")
	wanted := j.list("value")
	for _, name := range wanted {
		switch {
		case !slices.Contains(all, name):
			return nil, input.Unknown("--value", name, all)
		case (name == "mr_td" || name == names.CombinationMRTD) && !j.given("firmware"):
			return nil, fmt.Errorf("--value %s needs --firmware", name)
		}
	}
	if wanted == nil {
		wanted = usual
	}
	// No release is without the value that keeps its registers together.
	if j.releasing && slices.Contains(wanted, "rtmr_1") && slices.Contains(wanted, "rtmr_2") {
		if j.given("firmware") && slices.Contains(wanted, "mr_td") {
			wanted = append(wanted, names.CombinationMRTD)
		} else {
			wanted = append(wanted, names.Combination)
		}
	}
	return slices.DeleteFunc(all, func(name string) bool { return !slices.Contains(wanted, name) }), nil
}

// A tdxHost is what QEMU and the firmware do differently from version to version.
type tdxHost struct{ header, initrdOption, separator, pageOrder string }

func (j *job) tdxHost() (h tdxHost, err error) {
	byVersion, err := j.hostByVersions()
	if err != nil {
		return h, err
	}
	var undecided []string
	decide := func(needed bool, flag, implied string) (value string) {
		if value = implied; j.given(flag) {
			var choiceErr error
			value, choiceErr = j.choice(flag)
			err = cmp.Or(err, choiceErr)
		}
		if !needed {
			return ""
		}
		if value == "" {
			undecided = append(undecided, "--"+flag+" "+strings.Join(j.kind.Choices(flag), "|"))
		}
		return value
	}
	h.header = decide(true, "kernel-header", byVersion.header)
	h.initrdOption = decide(j.given("initrd"), "initrd-option", byVersion.initrdOption)
	h.separator = decide(true, "separator", byVersion.separator)
	h.pageOrder = decide(j.given("firmware"), "page-order", byVersion.pageOrder)
	switch open := strings.Join(undecided, " "); {
	case err != nil || open == "":
		return h, err
	case j.given("qemu") && j.given("edk2"):
		return h, fmt.Errorf("builds of QEMU %s and edk2 %s differ in what they measure; add %s", j.text("qemu"), j.text("edk2"), open)
	default:
		return h, fmt.Errorf("the values depend on the host; give --qemu VERSION and --edk2 YYYYMM, or what they decide: %s", open)
	}
}

var (
	qemuVersion = regexp.MustCompile(`^v?([1-9][0-9]?)\.([0-9])(?:\.[0-9]|\.[1-4][0-9])?$`)
	edk2Release = regexp.MustCompile(`^(?:edk2-stable)?(20[0-9]{2})\.?(0[1-9]|1[0-2])$`)
)

// hostByVersions leaves empty what the versions do not decide. That includes the
// months between two releases of edk2, in which a snapshot may be either way.
func (j *job) hostByVersions() (h tdxHost, err error) {
	qemu, err := j.version("qemu", qemuVersion, "a release such as 9.2 or 10.1.2")
	if err != nil {
		return h, err
	}
	edk2, err := j.version("edk2", edk2Release, "the year and month of a release, such as 202502")
	if err != nil {
		return h, err
	}
	upTo := func(version, last int) bool { return version != 0 && version <= last }
	switch {
	case upTo(qemu, 909), upTo(qemu, 1001) && upTo(edk2, 202411):
		h.header = "patched"
	case qemu >= 1002, qemu >= 1000 && edk2 >= 202502:
		h.header = "unpatched"
	}
	if upTo(edk2, 202505) {
		h.initrdOption = "after"
	} else if edk2 >= 202508 {
		h.initrdOption = "before"
	}
	if upTo(edk2, 202408) {
		h.separator = "rtmr0"
	} else if edk2 >= 202411 {
		h.separator = "rtmr1"
	}
	if qemu >= 900 {
		h.pageOrder = "single-pass"
	}
	return h, nil
}

// version returns a flag's two numbers as one, such as 1001 for 10.1, or 0 if it is not given.
func (j *job) version(flag string, form *regexp.Regexp, example string) (int, error) {
	if !j.given(flag) {
		return 0, nil
	}
	found := form.FindStringSubmatch(j.text(flag))
	if found == nil {
		return 0, fmt.Errorf("--%s is %s, not %.40q", flag, example, j.text(flag))
	}
	major, _ := strconv.Atoi(found[1])
	minor, _ := strconv.Atoi(found[2])
	return 100*major + minor, nil
}
