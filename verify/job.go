package verify

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"
)

// A Job is the CI job that a keyless signer ran in, as its certificate says.
// The subject cannot tell: it names the workflow that was called, not its caller.
// A Job is empty for a key, and for a person. Jobs can be compared with ==.
type Job struct {
	SourceRepository  string `json:"sourceRepository,omitempty"`
	SourceOwner       string `json:"sourceOwner,omitempty"`
	SourceRef         string `json:"sourceRef,omitempty"`
	RunnerEnvironment string `json:"runnerEnvironment,omitempty"`
}

// A condition is what an identity asks of one part of the job.
type condition struct {
	key, want string
	part      func(Job) string
	pattern   *regexp.Regexp
}

func newConditions(rule IdentityRule) (conditions []condition, err error) {
	for _, c := range []struct {
		key, want string
		part      func(Job) string
		compile   func(string) (*regexp.Regexp, error)
	}{
		{"sourceRepository", rule.SourceRepository, func(j Job) string { return j.SourceRepository }, compileAddress},
		{"sourceOwner", rule.SourceOwner, func(j Job) string { return j.SourceOwner }, compileAddress},
		{"sourceRef", rule.SourceRef, func(j Job) string { return j.SourceRef }, compileRef},
		{"runnerEnvironment", rule.RunnerEnvironment, func(j Job) string { return j.RunnerEnvironment }, compileWord},
	} {
		if c.want == "" {
			continue
		}
		pattern, err := c.compile(c.want)
		if err != nil {
			return nil, fmt.Errorf("the %s of an identity is %.200q, but %w", c.key, c.want, err)
		}
		conditions = append(conditions, condition{c.key, c.want, c.part, pattern})
	}
	return conditions, nil
}

func (c condition) holds(job Job) bool { return c.pattern.MatchString(c.part(job)) }

var asciiLetter = regexp.MustCompile(`[A-Za-z]`)

// compileAddress ignores the case of ASCII letters, as GitHub and GitLab do. The
// flag (?i) would also take the Kelvin sign for a K.
func compileAddress(address string) (*regexp.Regexp, error) {
	address = strings.TrimSuffix(strings.TrimRight(address, "/"), ".git")
	if u, err := url.Parse(address); err != nil || u.Host == "" || u.Path == "" || strings.ContainsAny(address, `*\ `) {
		return nil, errors.New("must be a whole URL with no pattern, such as https://github.com/example/app for a repository or https://github.com/example for its owner")
	}
	return wholeMatch("", asciiLetter.ReplaceAllStringFunc(regexp.QuoteMeta(address), func(letter string) string {
		return "[" + strings.ToLower(letter) + strings.ToUpper(letter) + "]"
	}))
}

// compileRef takes wildcards, since Git allows them in no ref.
func compileRef(ref string) (*regexp.Regexp, error) {
	if !strings.HasPrefix(ref, "refs/") || strings.Contains(ref, "/.") || strings.ContainsAny(ref, `[\^ `) {
		return nil, errors.New("must be a whole ref, in which * stands for any text, such as refs/heads/main or refs/tags/*")
	}
	return compileNames([]string{ref})
}

func compileWord(word string) (*regexp.Regexp, error) { return wholeMatch(word, "") }
