package site

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// AddSample adds Trustee's unsigned "sample" provenance: an object of names
// and values, or one whose "payload" holds that as JSON, text or base64. As in
// Trustee, lists add to what a name has, and any other value replaces it.
// With refresh, lists replace too.
func (im *Import) AddSample(text []byte, refresh bool) error {
	if !im.Options.InsecureAllowUnsigned {
		return fault.Refuse("no-signature", "sample values have no signature; as a last resort, --insecure-allow-unsigned admits them")
	}
	var byName map[string]json.RawMessage
	if err := input.JSON(text, &byName); err != nil {
		return err
	}
	if payload, wrapped := byName["payload"]; wrapped {
		byName = nil
		if err := input.JSON(unwrap(payload), &byName); err != nil {
			return fmt.Errorf("payload: %w", err)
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
			return err
		}
		im.changes = append(im.changes, store.Change{Selection: selection, Refresh: refresh || i == 1})
	}
	return nil
}

func unwrap(payload json.RawMessage) []byte {
	var text string
	if input.JSON(payload, &text) != nil {
		return payload
	}
	return base64OrText(text)
}

func base64OrText(s string) []byte {
	if decoded, err := base64.StdEncoding.DecodeString(s); err == nil {
		return decoded
	}
	return []byte(s)
}

// AddMessage adds Trustee's register message. Unless merge is set, sample values
// replace the unsigned ones that their names have.
func (im *Import) AddMessage(text []byte, merge bool) error {
	message, err := rvps.ParseMessage(text)
	if err != nil {
		return fmt.Errorf("the register message: %w", err)
	}
	switch message.Type {
	case "sample":
		return im.AddSample(text, !merge)
	case "slsa":
		return im.addSLSA(base64OrText(message.Payload))
	case "bundle": // our own type, by which a revocation reaches a server
		return im.addBytes("the payload", base64OrText(message.Payload), false)
	}
	return input.Unknown("message type", message.Type, []string{"bundle", "slsa", "sample"})
}

// addSLSA adds each subject under its own name. Anolis sends bare statements,
// which count as unsigned; a bundle may stand in place of each.
func (im *Import) addSLSA(payload []byte) error {
	var slsa struct {
		Provenance []string `json:"slsa_provenance"`
	}
	if err := input.JSON(payload, &slsa); err != nil {
		return fmt.Errorf("the payload: %w", err)
	}
	if len(slsa.Provenance) == 0 {
		return errors.New("the payload has no slsa_provenance")
	}
	for i, document := range slsa.Provenance {
		statements, err := im.verifyBytes(base64OrText(document))
		if err != nil {
			return fmt.Errorf("slsa_provenance %d: %w", i+1, err)
		}
		for _, statement := range statements {
			subjects, err := selectSubjects(statement)
			if err != nil {
				return fmt.Errorf("slsa_provenance %d: %w", i+1, err)
			}
			for _, subject := range subjects {
				im.changes = append(im.changes, store.Change{Selection: subject})
			}
		}
	}
	return nil
}
