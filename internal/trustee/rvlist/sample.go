package rvlist

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"time"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// SampleChanges reads Trustee's unsigned "sample" provenance: an object of names
// and values, or one whose "payload" holds that as JSON, text or base64. As in
// Trustee, lists add to what a name has, and any other value replaces it.
func SampleChanges(text []byte) (changes []store.Change, err error) {
	var byName map[string]json.RawMessage
	if err := input.JSON(text, &byName); err != nil {
		return nil, err
	}
	if payload, wrapped := byName["payload"]; wrapped {
		byName = nil
		if err := input.JSON(unwrap(payload), &byName); err != nil {
			return nil, fmt.Errorf("payload: %w", err)
		}
	}
	lists, bare := map[string]json.RawMessage{}, map[string]json.RawMessage{}
	for name, value := range byName {
		if bytes.HasPrefix(value, []byte("[")) {
			lists[name] = value
		} else {
			bare[name] = value
		}
	}
	for i, group := range []map[string]json.RawMessage{lists, bare} {
		if len(group) == 0 && len(byName) > 0 {
			continue
		}
		selection, err := verify.InsecureUnsignedValues(group, time.Time{})
		if err != nil {
			return nil, err
		}
		changes = append(changes, store.Change{Selection: selection, Refresh: i == 1})
	}
	return changes, nil
}

func unwrap(payload json.RawMessage) []byte {
	var text string
	if input.JSON(payload, &text) != nil {
		return payload
	}
	if decoded, err := base64.StdEncoding.DecodeString(text); err == nil {
		return decoded
	}
	return []byte(text)
}
