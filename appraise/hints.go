package appraise

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/input"
)

// nearMiss says how two values differ if it is only in type, case or encoding.
func nearMiss(claimed, expected any) string {
	a, aIsText := claimed.(string)
	b, bIsText := expected.(string)
	switch {
	case claims.Text(claimed) == claims.Text(expected):
		return ""
	case typeName(claimed) != typeName(expected) && untyped(claimed) == untyped(expected):
		return fmt.Sprintf("differs only in type: the claim is the %s %s and the reference the %s %s; --trustee selects a version's types",
			typeName(claimed), claims.Text(claimed), typeName(expected), claims.Text(expected))
	case !aIsText || !bIsText:
		return ""
	case strings.EqualFold(a, b):
		return "differs only in case"
	case strings.TrimSpace(a) == strings.TrimSpace(b):
		return "differs only in white space"
	}
	for _, x := range decodings(a) {
		for _, y := range decodings(b) {
			if bytes.Equal(x.data, y.data) {
				return fmt.Sprintf("differs only in encoding: the claim is %s and the reference is %s", x.encoding, y.encoding)
			}
		}
	}
	return ""
}

func typeName(value any) string {
	switch value.(type) {
	case string:
		return "string"
	case json.Number:
		return "number"
	case bool:
		return "boolean"
	}
	return "value"
}

// untyped gives one text for the ways in which Trustee's versions write a number or a flag.
func untyped(value any) string {
	switch text := strings.Trim(claims.Text(value), `"`); text {
	case "true":
		return "1"
	case "false":
		return "0"
	default:
		return text
	}
}

type decoding struct {
	encoding string
	data     []byte
}

// decodings returns the ways in which s reads as a digest.
func decodings(s string) []decoding {
	const shortest = 8 // bytes; anything shorter reads in too many ways
	var all []decoding
	add := func(encoding string, data []byte, err error) {
		if err == nil && len(data) >= shortest {
			all = append(all, decoding{encoding, data})
		}
	}
	data, err := hex.DecodeString(s)
	if add("hex", data, err); err != nil {
		data, err = input.Hex(s)
		add("hex with a prefix", data, err)
	}
	data, err = base64.StdEncoding.DecodeString(s)
	add("base64", data, err)
	data, err = base64.RawStdEncoding.DecodeString(s)
	add("base64 without padding", data, err)
	data, err = base64.RawURLEncoding.DecodeString(strings.TrimRight(s, "="))
	add("base64url", data, err)
	return all
}

// otherTEEs are those of Trustee's for which rvctl has no verifier.
var otherTEEs = []string{"sgx", "cca", "csv", "se", "system", "hygontpm", "hygondcu", "sampledevice"}

// explainAbsent says where each path leaves the input. It passes over other TEEs'
// claims, which a policy for several TEEs is bound to look for.
func (a *Attester) explainAbsent(in any, paths [][]string) []AbsentClaim {
	var absent []AbsentClaim
	for _, path := range paths {
		tee, _, _ := strings.Cut(path[0], ".")
		if k, err := findKind(strings.ReplaceAll(tee, "_", "-")); (err == nil && k.name != a.kind.name || slices.Contains(otherTEEs, tee)) && a.kind.name != "alibaba" {
			continue
		}
		parent, _ := in.(map[string]any)
		depth := 0
		for ; depth < len(path)-1; depth++ {
			child, ok := parent[path[depth]].(map[string]any)
			if !ok {
				break
			}
			parent = child
		}
		if value, exists := parent[path[depth]]; exists && value == nil {
			continue // such as init_data_claims, when no init data was given
		} else if exists {
			depth, parent = depth+1, nil
		}
		claim := AbsentClaim{Path: regoPath(path[:depth+1])}
		if near := a.nearPath(in, path[:depth+1], parent); near != nil {
			claim.Hint = "did you mean " + regoPath(near) + "?"
		}
		if !slices.Contains(absent, claim) {
			absent = append(absent, claim)
		}
	}
	return absent
}

// nearPath guesses what a path meant, of which only the last key is not in parent.
func (a *Attester) nearPath(in any, path []string, parent map[string]any) []string {
	last := len(path) - 1
	if nested := strings.Split(path[0], "."); last == 0 && claims.Get(in, nested...) != nil {
		return nested
	}
	if last == 0 && claims.Get(in, a.tee, path[0]) != nil {
		return []string{a.tee, path[0]}
	}
	if near := input.Nearest(path[last], slices.Sorted(maps.Keys(parent))); near != "" {
		return append(slices.Clone(path[:last]), near)
	}
	return nil
}

func regoPath(keys []string) string {
	identifier := regexp.MustCompile(`^[A-Za-z_]\w*$`)
	var path strings.Builder
	path.WriteString("input")
	for _, key := range keys {
		if identifier.MatchString(key) {
			path.WriteString("." + key)
		} else {
			path.WriteString("[" + strconv.Quote(key) + "]")
		}
	}
	return path.String()
}
