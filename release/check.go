package release

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/manifest"
)

// mendValue returns a value in a spelling that can match its name, or says why there is none.
func mendValue(name string, raw json.RawMessage) (json.RawMessage, error) {
	value, err := claims.Decode(raw)
	if n := names.Lookup(name); err == nil && value != nil && n.Known() {
		items := []any{}
		for _, item := range claims.List(value) {
			mended, err := n.Mend(item)
			if err != nil {
				return nil, fmt.Errorf("value %q: %w", name, err)
			}
			items = append(items, mended...)
		}
		if _, isList := value.([]any); isList || len(items) > 1 {
			raw = []byte(claims.Text(items))
		} else {
			raw = []byte(claims.Text(items[0]))
		}
	}
	_, _, err = refvalue.Split(name, raw)
	return raw, err
}

// inItsForm lets a name that is for one form of init data choose that form.
func (a Artifact) inItsForm() Artifact {
	form := names.Lookup(cmp.Or(a.Reference, a.Name)).Form
	if names.IsInitData(a.Kind) && len(a.Flags["as"]) == 0 && form != "" && form != names.PCR8 {
		flags := map[string][]string{}
		maps.Copy(flags, a.Flags)
		flags["as"], a.Flags = []string{form}, flags
	}
	return a
}

// checkMeasurements refuses a digest that can never match its name, and warns of the first name that is nearly a well-known one.
func checkMeasurements(measurements map[string]manifest.Measurement) (warnings []string, err error) {
	for _, key := range slices.Sorted(maps.Keys(measurements)) {
		m := measurements[key]
		name := cmp.Or(m.Reference, key)
		if err := names.Lookup(name).CheckMeasured(m.Kind, m.Parameters, len(m.Value)/2); err != nil {
			return nil, err
		}
		if len(warnings) == 0 {
			warnings = nearMiss(name)
		}
		// A name is a prefix only where an artifact gives several registers.
		if register, err := strconv.Atoi(m.Parameters["register"]); err == nil && len(warnings) == 0 {
			if full := fmt.Sprintf("%s_pcr%02d", name, register); m.Kind != "rtmr" && names.Lookup(full).Known() {
				warnings = []string{fmt.Sprintf("with one register, the name %q is no prefix, and no standard policy looks it up; did you mean %q?", name, full)}
			}
		}
	}
	return warnings, nil
}

func nearMiss(name string) []string {
	if near := names.NearMiss(name); near != "" {
		return []string{fmt.Sprintf("no standard policy looks up the name %q; did you mean %q?", name, near)}
	}
	return nil
}

// placeholder finds the variables of shells, CI systems and templates.
var placeholder = regexp.MustCompile(`\$\{.*\}|\$\(.*\)|\{\{.*\}\}|\$[A-Z][A-Z0-9_]+|%[A-Z][A-Z0-9_]{2,}%|\$env:`)

// slips warns of text that is legal, and most likely not what its author meant.
func (s *Spec) slips(values map[string]json.RawMessage) (warnings []string) {
	look := func(what, text string) {
		if found := placeholder.FindString(text); found != "" {
			warnings = append(warnings, fmt.Sprintf("%s holds %.60q, which is signed as it stands; rvctl expands no variable, so give the value itself", what, found))
		}
		if strings.HasSuffix(text, "\n") {
			warnings = append(warnings, what+" ends in a newline, which counts as part of it; in YAML, start a block with >- or |- to leave that out")
		}
	}
	look("the id", s.Release.ID)
	look("the version", s.Release.Version)
	for _, a := range s.Artifacts {
		look("an artifact's name", a.Name)
		look(a.Name+": the reference", a.Reference)
		for _, flag := range slices.Sorted(maps.Keys(a.Flags)) {
			for _, value := range a.Flags[flag] {
				look(a.Name+": "+flag, value)
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		warnings = append(warnings, nearMiss(name)...)
		look("a value's name", name)
		value, _ := claims.Decode(values[name])
		for _, item := range claims.List(value) {
			if text, isText := item.(string); isText {
				look("the value "+name, text)
			}
		}
	}
	return warnings
}
