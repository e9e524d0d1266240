package rvpstest

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
)

// A Family is the Trustee releases whose providers behave alike.
type Family string

// The families.
const (
	UpTo013   Family = "v0.13"      // lists all names; only lists of strings
	UpTo015   Family = "v0.15"      // lists all names; any JSON
	From016   Family = "v0.16"      // one name at a time
	AnolisOld Family = "anolis-1.8" // lists all names; only lists of strings, which it merges; deletes
	Anolis    Family = "anolis-1.9" // also one name at a time, and any JSON, which it replaces
)

// A Provider behaves as Trustee's source says that its provider does. It shares
// no code with the clients that it tests. Set its fields between requests only.
type Provider struct {
	Family Family
	// Values holds each name's JSON.
	Values map[string]string
	// Expired marks records that are still stored, though queries do not show them.
	Expired map[string]bool
	// Refuse, if set, may fail an operation: "query", "register" or "delete".
	Refuse func(operation, name string) error

	// Writes records each write that took effect.
	Writes []Write

	mu sync.Mutex
}

// A Write is a name and what it then held, which is "" after a delete.
type Write struct{ Name, Value string }

// ErrIgnore makes a register succeed without storing the name.
var ErrIgnore = errors.New("ignored")

func (p *Provider) isAnolis() bool { return p.Family == Anolis || p.Family == AnolisOld }

func (p *Provider) refuse(operation, name string) error {
	if p.Refuse == nil {
		return nil
	}
	return p.Refuse(operation, name)
}

// query returns "" for an unknown name.
func (p *Provider) query(name string) (string, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.refuse("query", name); err != nil {
		return "", err
	}
	all := map[string]json.RawMessage{}
	for stored, value := range p.Values {
		if !p.Expired[stored] {
			all[stored] = json.RawMessage(value)
		}
	}
	if p.Family == From016 || p.Family == Anolis && name != "" {
		return string(all[name]), nil
	}
	text, err := json.Marshal(all)
	return string(text), err
}

func (p *Provider) register(message []byte) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	var m map[string]string
	if err := json.Unmarshal(message, &m); err != nil || m["version"] != "0.1.0" || m["type"] != "sample" {
		return fmt.Errorf("parse message: %s", message)
	}
	payload, err := base64.StdEncoding.Strict().DecodeString(m["payload"])
	var byName map[string]json.RawMessage
	if err != nil || json.Unmarshal(payload, &byName) != nil {
		return errors.New("decode payload")
	}
	for _, value := range byName {
		if _, ok := stringList(string(value)); !ok && (p.Family == UpTo013 || p.Family == AnolisOld) {
			return errors.New("deserialize sample provenance")
		}
	}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		if err := p.refuse("register", name); err == nil {
			p.set(name, string(byName[name]))
		} else if !errors.Is(err, ErrIgnore) {
			return err
		}
	}
	return nil
}

func (p *Provider) set(name, value string) {
	old, wasList := stringList(p.Values[name])
	added, isList := stringList(value)
	if p.isAnolis() && wasList && isList {
		merged := slices.Clone(old)
		for _, item := range added {
			if !slices.Contains(merged, item) {
				merged = append(merged, item)
			}
		}
		if len(merged) == len(old) && len(added) == len(old) {
			return
		}
		text, _ := json.Marshal(merged)
		value = string(text)
	} else if p.isAnolis() && p.Values[name] == value {
		return
	}
	if p.Values == nil {
		p.Values = map[string]string{}
	}
	delete(p.Expired, name)
	p.Values[name], p.Writes = value, append(p.Writes, Write{name, value})
}

func stringList(text string) (list []string, ok bool) {
	ok = json.Unmarshal([]byte(text), &list) == nil && list != nil
	return list, ok
}

func (p *Provider) remove(name string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.refuse("delete", name); err != nil {
		return err
	}
	if _, held := p.Values[name]; held {
		delete(p.Values, name)
		p.Writes = append(p.Writes, Write{Name: name})
	}
	return nil
}
