package rvps

import (
	"encoding/json"
	"time"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/store"
)

// A Record is one name as a Trustee holds it.
type Record struct {
	Name string
	// Value is what a policy sees.
	Value json.RawMessage
	// Expires is the first time at which Value changes by itself. It is zero if Withdrawn.
	Expires time.Time
	// Withdrawn says that the name has no live value, so that Value is a list of [store.NoMatch].
	Withdrawn bool
	// Insecure says that a weaker mode let in one of the live values.
	Insecure bool
}

// AsString spells a value as the verifiers did when all claims were strings.
func AsString(value any) string {
	if flag, isFlag := value.(bool); isFlag {
		value = trustee.V013.SNPSpelling().Flag(flag)
	}
	if text, isText := value.(string); isText {
		return text
	}
	return claims.Text(value)
}

// Map returns the records' values by name, which is what a query for all names answers.
func Map(records []Record) map[string]json.RawMessage {
	byName := make(map[string]json.RawMessage, len(records))
	for _, r := range records {
		byName[r.Name] = r.Value
	}
	return byName
}

// Filler is a list item that matches no claim and is no string, which makes Anolis
// replace the list instead of merging it.
const Filler = `{"rvctl":"this list is being replaced"}`

// IsStandIn reports whether a list item, as JSON, is one that rvctl wrote so that it would never match.
func IsStandIn(item string) bool { return item == `"`+store.NoMatch+`"` || item == Filler }

// Parsers has the parser of each format that holds Trustee's records.
var Parsers = map[string]func([]byte) ([]Record, error){"localjson": ParseLocalJSON, "configmap": ParseConfigMap}
