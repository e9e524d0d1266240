package measure

import (
	"context"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
)

// A job is one run of a kind: the checked request and the result so far.
type job struct {
	req    Request
	kind   Kind
	result Result

	checking  bool     // Again runs it, on a file that nobody vouches for
	releasing bool     // ForRelease runs it
	log       []logged // that of --compare, once it is read
	locate    locator  // set by a kind whose value covers many files or blocks
}

func newJob(req Request) (*job, error) {
	kind, err := Lookup(req.Kind)
	if err != nil {
		return nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(req.Flags)) {
		if err := kind.checkFlag(name, req.Flags[name]); err != nil {
			return nil, err
		}
	}
	j := &job{req: req, kind: kind, result: Result{Kind: kind.Name}}

	main := kind.mainInput()
	_, hasFlag := kind.flag(main)
	switch {
	case j.given(main) && req.Path != "":
		return nil, fmt.Errorf("%s is given twice, as %q and by --%s", kind.Operand, req.Path, main)
	case j.given(main):
		j.req.Path = j.text(main)
	case req.Path == "" && hasFlag:
		return nil, fmt.Errorf("kind %s needs --%s, as in: %s", kind.Name, main, kind.Example)
	case req.Path == "":
		return nil, fmt.Errorf("kind %s needs the path of its %s, as in: %s", kind.Name, kind.Operand, kind.Example)
	}
	return j, nil
}

func (k Kind) checkFlag(name string, values []string) error {
	f, ok := k.flag(name)
	if !ok {
		if len(k.Flags) == 0 {
			return fmt.Errorf("unknown %s flag %q; this kind has no flags", k.Name, name)
		}
		var names []string
		for _, f := range k.Flags {
			names = append(names, f.Name)
		}
		return input.Unknown(k.Name+" flag", name, names)
	}
	switch {
	case len(values) == 0:
		return fmt.Errorf("--%s needs a value", name)
	case len(values) > 1 && f.Type != List:
		return fmt.Errorf("--%s takes one value, not %d", name, len(values))
	case f.Type.IsSwitch() && values[0] != "true" && values[0] != "false":
		return fmt.Errorf("--%s is true or false, not %q", name, values[0])
	case f.Type == Input && values[0] == "":
		// An unset shell variable must not pass for "no such input".
		return fmt.Errorf("--%s needs a path, but is empty", name)
	}
	return nil
}

func (j *job) run(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := j.refuseDiskImage(); err != nil {
		return err
	}
	return j.kind.run(ctx, j)
}

// path returns the operand's path.
func (j *job) path() string { return j.resolve(j.req.Path) }

// inputPath returns the path that an Input flag names, or "" if it was not given.
func (j *job) inputPath(name string) string { return j.resolve(j.text(name)) }

func (j *job) resolve(path string) string {
	if path == "" || j.isStdin(path) {
		return path
	}
	return input.Within(j.req.Dir, path)
}

func (j *job) isStdin(path string) bool { return path == "-" && j.req.Stdin != nil }

// given reports whether the request sets the flag.
func (j *job) given(name string) bool { return len(j.req.Flags[name]) > 0 }

// text returns a flag's value, or its default.
func (j *job) text(name string) string {
	if j.given(name) {
		return j.req.Flags[name][0]
	}
	f, _ := j.kind.flag(name)
	return f.Default
}

// on reports whether a switch is set.
func (j *job) on(name string) bool { return j.text(name) == "true" }

// list returns the items of a List flag, split at commas, without repeats.
func (j *job) list(name string) []string {
	var items []string
	seen := map[string]bool{}
	for _, value := range j.req.Flags[name] {
		for item := range strings.SplitSeq(value, ",") {
			if item = strings.TrimSpace(item); !seen[item] {
				seen[item] = true
				items = append(items, item)
			}
		}
	}
	return items
}

// choice returns a flag's value, which must be one of its [Kind.Choices].
func (j *job) choice(name string) (string, error) {
	value, choices := j.text(name), j.kind.Choices(name)
	if !slices.Contains(choices, value) {
		return "", input.Unknown("--"+name, value, choices)
	}
	return value, nil
}

// number returns a flag's value, in decimal or in hex after 0x, from 0 to limit.
func (j *job) number(name string, limit uint64) (uint64, error) {
	text := j.text(name)
	digits, base := text, 10
	if rest, ok := strings.CutPrefix(strings.ToLower(text), "0x"); ok {
		digits, base = rest, 16
	}
	n, err := strconv.ParseUint(digits, base, 64)
	if err != nil || n > limit {
		return 0, fmt.Errorf("--%s is a number from 0 to %d, not %q", name, limit, text)
	}
	return n, nil
}

// numbers returns the distinct numbers of a List flag such as 1,2,4-16, in ascending order.
func (j *job) numbers(name string, least, most int) ([]int, error) {
	chosen := make([]bool, most+1)
	for _, item := range j.list(name) {
		from, to, isRange := strings.Cut(item, "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.Atoi(strings.TrimSpace(from))
		last, lastErr := strconv.Atoi(strings.TrimSpace(to))
		if firstErr != nil || lastErr != nil || first < least || last < first || last > most {
			return nil, fmt.Errorf("--%s takes numbers from %d to %d and ranges such as 1-3, not %q", name, least, most, item)
		}
		for n := first; n <= last; n++ {
			chosen[n] = true
		}
	}
	var numbers []int
	for n, ok := range chosen {
		if ok {
			numbers = append(numbers, n)
		}
	}
	return numbers, nil
}

// add appends a value. Its parameters must hold every flag that the value
// depends on, defaults too, with one item for each List flag.
func (j *job) add(label, algorithm string, digest []byte, parameters map[string]string) *Value {
	j.result.Values = append(j.result.Values, Value{
		Label: label, Algorithm: algorithm, Digest: hex.EncodeToString(digest), Parameters: parameters,
	})
	return &j.result.Values[len(j.result.Values)-1]
}

// recordInput notes the SHA-256 of an input. A kind whose value already covers
// every byte of its operand has no need to.
func (j *job) recordInput(name string, sha256 []byte) {
	if j.result.Inputs == nil {
		j.result.Inputs = map[string]string{}
	}
	j.result.Inputs[name] = "sha256:" + hex.EncodeToString(sha256)
}

func (j *job) warn(format string, args ...any) {
	j.result.Warnings = append(j.result.Warnings, fmt.Sprintf(format, args...))
}

// object notes a reason not to release the value.
func (j *job) object(format string, args ...any) {
	j.result.Objections = append(j.result.Objections, fmt.Sprintf(format, args...))
}

// step adds a line to the explanation, if one was asked for. The digest may be nil.
func (j *job) step(name string, digest []byte, format string, args ...any) {
	if j.req.Explain {
		j.result.Steps = append(j.result.Steps, Step{
			Name: name, Detail: fmt.Sprintf(format, args...), Digest: hex.EncodeToString(digest),
		})
	}
}

func (j *job) progress(done, total int64) {
	if j.req.Progress != nil {
		j.req.Progress(done, total)
	}
}
