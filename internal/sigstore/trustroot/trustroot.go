// Package trustroot reads and writes Sigstore's trusted_root.json.
package trustroot

import (
	"bytes"
	"cmp"
	"crypto"
	"encoding/hex"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/sigstore/sigstore-go/pkg/root"

	"github.com/rvctl/rvctl/internal/format/canonical"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/rekor"
)

// A Root lists logs, certificate authorities and timestamp authorities.
type Root struct {
	*root.TrustedRoot
	Logs []*rekor.Log
	// JSON is the root's canonical text.
	JSON string
}

// Read reads a root from a file.
func Read(path string) (*Root, error) { return input.ParseText(path, Parse) }

// ReadAll reads a file with one root, or with one to a line.
func ReadAll(path string) ([]*Root, error) { return input.ParseText(path, ParseAll) }

// ParseAll reads one root, or one to a line, as `gh attestation trusted-root` writes them.
func ParseAll(text []byte) (roots []*Root, err error) {
	first, _, multiline := bytes.Cut(bytes.TrimSpace(text), []byte("\n"))
	if !multiline || len(text) > maxSize || !jsontext.Value(first).IsValid() {
		r, err := Parse(text)
		if err != nil {
			return nil, err
		}
		return []*Root{r}, nil
	}
	for i, line := range bytes.Split(text, []byte("\n")) {
		if len(bytes.TrimSpace(line)) == 0 {
			continue
		}
		r, err := Parse(line)
		if err != nil {
			return nil, fmt.Errorf("the root on line %d: %w", i+1, err)
		}
		roots = append(roots, r)
	}
	return roots, nil
}

// maxSize bounds a root. Sigstore's own has a few dozen KiB at most.
const maxSize = 1 << 20

// Parse reads a root from its text.
func Parse(text []byte) (*Root, error) {
	if len(text) > maxSize {
		return nil, fmt.Errorf("is larger than the limit of %d MiB for a trusted root", maxSize>>20)
	}
	value, err := canonical.JSON(text)
	if err != nil {
		return nil, err
	}
	value, err = standardTimes(value)
	if err != nil {
		return nil, err
	}
	trusted, err := root.NewTrustedRootFromJSON(value)
	if err != nil {
		return nil, fmt.Errorf("is not a Sigstore trusted root: %w", err)
	}
	r := &Root{TrustedRoot: trusted, JSON: string(value)}
	logs := trusted.RekorLogs()
	for _, id := range slices.Sorted(maps.Keys(logs)) {
		log := logs[id]
		r.Logs = append(r.Logs, &rekor.Log{
			URL: log.BaseURL, ID: log.ID, Key: log.PublicKey,
			ValidFrom: log.ValidityPeriodStart, ValidUntil: log.ValidityPeriodEnd,
		})
	}
	return r, nil
}

// Material reads several roots from their text, for sigstore-go.
func Material(texts []string) (material root.TrustedMaterialCollection, err error) {
	for _, text := range texts {
		r, err := Parse([]byte(text))
		if err != nil {
			return nil, err
		}
		material = append(material, r.TrustedRoot)
	}
	return material, nil
}

var validityTime = regexp.MustCompile(`"(start|end)":"([^"\\]*)"`)

// standardTimes rewrites, in canonical JSON, a date that someone typed to retire a key.
func standardTimes(text []byte) (out []byte, err error) {
	out = validityTime.ReplaceAllFunc(text, func(member []byte) []byte {
		parts := validityTime.FindSubmatch(member)
		t, parseErr := time.Parse(time.RFC3339, string(parts[2]))
		if parseErr != nil {
			t, parseErr = input.Time(string(parts[2]))
			err = cmp.Or(err, parseErr)
		}
		return fmt.Appendf(nil, `"%s":%q`, parts[1], t.UTC().Format(time.RFC3339Nano))
	})
	return out, err
}

// ForLog returns the text of a root that lists one log.
func ForLog(log *rekor.Log) ([]byte, error) {
	trusted, err := root.NewTrustedRoot(root.TrustedRootMediaType01, nil, nil, nil, map[string]*root.TransparencyLog{
		hex.EncodeToString(log.ID): {
			BaseURL: log.URL, ID: log.ID, PublicKey: log.Key, HashFunc: crypto.SHA256, SignatureHashFunc: crypto.SHA256,
			ValidityPeriodStart: log.ValidFrom, ValidityPeriodEnd: log.ValidUntil,
		},
	})
	if err != nil {
		return nil, err
	}
	data, err := trusted.MarshalJSON()
	if err != nil {
		return nil, err
	}
	text := jsontext.Value(data)
	err = text.Indent(jsontext.WithIndent("  "))
	return append(text, '\n'), err
}
