package evidence

import (
	"bytes"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/input"
)

// memberPrefix marks an entry of [Result.Unchecked] as a part of the evidence.
const memberPrefix = "evidence."

// The guest chooses its members' names, and they go into a signed token.
const (
	maxUnreadMembers = 16
	maxMemberName    = 64
)

var oddCharacters = regexp.MustCompile(`[^\w.-]`)

// SkippedMember records that the evidence has a part which nothing checked.
// Past a limit, one "*" stands for all further ones.
func (r *Result) SkippedMember(path string) {
	member := memberPrefix + oddCharacters.ReplaceAllString(path[:min(len(path), maxMemberName)], "?")
	if len(r.Unchecked) >= maxUnreadMembers && !slices.Contains(r.Unchecked, member) {
		member = memberPrefix + "*"
	}
	if !slices.Contains(r.Unchecked, member) {
		r.Unchecked = append(r.Unchecked, member)
	}
}

// NoteUnread records each member of the evidence's JSON that has a value and no
// field in form, which is what it was decoded into. unused names the top-level
// fields that count as absent. Raw evidence has no members.
func (r *Result) NoteUnread(data []byte, form any, unused ...string) {
	if text, err := input.Text(data); err == nil {
		walker{jsontext.NewDecoder(bytes.NewBuffer(text)), r, unused}.value(reflect.TypeOf(form), "")
	}
}

// A walker follows JSON along a Go type that has already taken it.
type walker struct {
	*jsontext.Decoder
	result *Result
	unused []string
}

func (w walker) value(t reflect.Type, prefix string) {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	switch {
	case t.Kind() == reflect.Struct && w.PeekKind() == '{':
		w.items(func() { w.member(t, prefix) })
	case t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Struct && w.PeekKind() == '[':
		w.items(func() { w.value(t.Elem(), prefix) })
	default:
		_ = w.SkipValue()
	}
}

func (w walker) items(each func()) {
	_, _ = w.ReadToken()
	for kind := w.PeekKind(); kind != '}' && kind != ']' && kind != 0; kind = w.PeekKind() {
		each()
	}
	_, _ = w.ReadToken()
}

func (w walker) member(t reflect.Type, prefix string) {
	token, _ := w.ReadToken()
	name := token.String()
	for i := range t.NumField() {
		if field := t.Field(i); name != "" && field.Tag.Get("json") == name && !slices.Contains(w.unused, prefix+name) {
			w.value(field.Type, prefix+name+".")
			return
		}
	}
	if value, _ := w.ReadValue(); !isEmpty(value) {
		w.result.SkippedMember(prefix + name)
	}
}

func isEmpty(value jsontext.Value) bool {
	switch value.Kind() {
	case '{', '[':
		return strings.TrimSpace(string(value[1:len(value)-1])) == ""
	case '"':
		return len(value) == len(`""`)
	}
	return value.Kind() == 'n'
}
