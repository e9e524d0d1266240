package rvps

import (
	"bytes"
	"cmp"
	"encoding/base64"
	stdjson "encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustee"
)

const (
	// timeLayout is the only spelling of a time that Trustee reads.
	timeLayout = "2006-01-02T15:04:05Z"
	// never dates a record that must not expire.
	never = "9999-12-31T23:59:59Z"
	// maxRecords bounds a file that is read.
	maxRecords = 200_000
)

// A fileRecord is a record of the LocalJson storage, in any version:
//
//	{"version":"0.1.0","name":"mr_td","expiration":"2027-12-01T00:00:00Z","value":["ab…"]}
//	{"version":"0.1.0","name":"mr_td","expiration":"…","hash-value":[{"alg":"sha384","value":"ab…"}]}
type fileRecord struct {
	Version    string         `json:"version"`
	Name       string         `json:"name"`
	Expiration string         `json:"expiration"`
	Expired    string         `json:"expired,omitzero"` // the expiration, in v0.10
	Hashes     []hashValue    `json:"hash-value,omitzero"`
	Value      jsontext.Value `json:"value,omitzero"`
}

type hashValue struct {
	Algorithm string `json:"alg"`
	Value     string `json:"value"`
}

// LocalJSON returns the file that a version's LocalJson storage reads. A record
// with no expiry gets a date that never comes.
func LocalJSON(records []Record, v trustee.Version) ([]byte, error) {
	list := make([]fileRecord, len(records))
	for i, r := range records {
		list[i] = fileRecord{Version: formatVersion, Name: r.Name, Expiration: never, Value: jsontext.Value(r.Value)}
		if !r.Expires.IsZero() {
			list[i].Expiration = r.Expires.UTC().Format(timeLayout)
		}
		if v.FileShape() == trustee.HashLists {
			if err := list[i].listHashes(); err != nil {
				return nil, err
			}
		}
	}
	if v.FileShape() != trustee.EncodedRecords {
		return indent(list)
	}
	byName := map[string]string{}
	for _, r := range list {
		text, err := json.Marshal(r)
		if err != nil {
			return nil, err
		}
		byName[r.Name] = base64.URLEncoding.EncodeToString(text)
	}
	return indent(byName)
}

// listHashes moves a list of strings to hash-value. Any other value stays, and
// Anolis prefers it from v1.9. Older releases read only hash-value, where an
// empty list would let their simple policy pass any claim, so they get strings.
func (r *fileRecord) listHashes() error {
	value, err := claims.Decode(r.Value)
	if err != nil {
		return err
	}
	for _, item := range claims.List(value) {
		hash := hashValue{Algorithm: "sha384", Value: AsString(item)} // Trustee's own label for anything
		if trustee.Digest(hash.Value, 32) != nil {
			hash.Algorithm = "sha256"
		}
		r.Hashes = append(r.Hashes, hash)
	}
	if IsStringList(value) {
		r.Value = nil
	}
	return nil
}

// IsStringList reports whether a decoded value is of the kind that Anolis merges.
func IsStringList(value any) bool {
	list, isList := value.([]any)
	return isList && !slices.ContainsFunc(list, func(item any) bool {
		_, isText := item.(string)
		return !isText
	})
}

// OPAData returns a data document with which OPA has the records as data.reference.
func OPAData(records []Record) ([]byte, error) {
	return indent(struct {
		Reference map[string]stdjson.RawMessage `json:"reference"`
	}{Map(records)})
}

func indent(v any) ([]byte, error) {
	text, err := json.Marshal(v, json.Deterministic(true), jsontext.WithIndent("  "))
	return append(text, '\n'), err
}

// ParseLocalJSON reads a LocalJson file of any version. A record whose date never
// comes has no expiry. Of a [Record], it sets the name, the value and the expiry.
func ParseLocalJSON(text []byte) ([]Record, error) {
	list, err := parseFileRecords(bytes.TrimSpace(text))
	if err != nil {
		return nil, err
	}
	records, seen := make([]Record, len(list)), map[string]bool{}
	for i, r := range list {
		if records[i], err = r.record(); err != nil {
			return nil, fmt.Errorf("record %d (%.80q): %w", i+1, r.Name, err)
		}
		if seen[r.Name] {
			return nil, fmt.Errorf("two records are named %.80q, and Trustee's versions differ on which counts; remove one", r.Name)
		}
		seen[r.Name] = true
	}
	return records, nil
}

func parseFileRecords(text []byte) (list []fileRecord, err error) {
	if input.CountsOver(text, maxRecords) {
		return nil, fmt.Errorf("there are more records than the limit of %d", maxRecords)
	}
	switch jsontext.Value(text).Kind() {
	case '[':
		err = input.JSON(text, &list)
		return list, err
	case '{':
	default:
		return nil, errors.New("this is no LocalJson file, which is a JSON list or object of records")
	}
	var byName map[string]jsontext.Value
	if err := input.JSON(text, &byName); err != nil {
		return nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		r, err := parseEncodedRecord(byName[name])
		if err != nil {
			return nil, fmt.Errorf("the member %.80q is no LocalJson record: %w", name, err)
		}
		r.Name = name // which is what Trustee looks a record up by
		list = append(list, r)
	}
	return list, nil
}

// parseEncodedRecord also takes a plain object, as the operator's samples have it.
func parseEncodedRecord(text []byte) (r fileRecord, err error) {
	var encoded string
	if input.JSON(text, &encoded) == nil {
		if text, err = base64.URLEncoding.DecodeString(encoded); err != nil {
			return r, errors.New("it is not URL-safe base64 with padding")
		}
	}
	err = input.JSON(text, &r)
	return r, err
}

func (r fileRecord) record() (out Record, err error) {
	if err := refvalue.CheckName(r.Name); err != nil {
		return out, err
	}
	out = Record{Name: r.Name, Value: stdjson.RawMessage(r.Value)}
	switch date := cmp.Or(r.Expiration, r.Expired); date {
	case "":
		return out, errors.New("it has no expiration")
	case never:
	default:
		if out.Expires, err = input.Time(date); err != nil {
			return out, fmt.Errorf("expiration: %w", err)
		}
		out.Expires = cmp.Or(out.Expires, time.Unix(0, 0)) // the year 1 is long past, not absent
	}
	if r.Value != nil && (r.Value.Kind() != 'n' || r.Hashes == nil) {
		return out, nil
	}
	if r.Hashes == nil {
		return out, errors.New("it has neither value nor hash-value")
	}
	digests := make([]string, len(r.Hashes))
	for i, hash := range r.Hashes {
		if digests[i] = hash.Value; hash.Value == "" {
			return out, errors.New("an item of hash-value has no value")
		}
	}
	out.Value, err = json.Marshal(digests)
	return out, err
}
