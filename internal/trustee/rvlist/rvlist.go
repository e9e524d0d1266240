// Package rvlist reads Trustee's reference value list.
package rvlist

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/verify"
)

const maxItems = 50_000

// An Item is one member of a list:
//
//	{"id": "proxy", "version": "1.4.0", "type": "binary", "operation_type": "add",
//	 "provenance_info": {"type": "rv-release-manifest", "rekor_url": "https://…"},
//	 "provenance_source": {"protocol": "oci", "uri": "oci://…"}}
type Item struct {
	verify.Item
	Refresh bool
	// Source is for [verify.Fetch]. If it is empty, RekorURL's index is searched.
	Source, RekorURL string
	// Label names the item in errors.
	Label string
}

type wireItem struct {
	ID        string  `json:"id"`
	Version   string  `json:"version"`
	Type      string  `json:"type"`
	Operation string  `json:"operation_type"`
	Name      *string `json:"rv_name"`
	// Unknown members are ignored, as in Trustee, but this one's values would go to another name.
	MisspeltName jsontext.Value `json:"rvname,case:ignore"`
	Info         struct {
		Type       string `json:"type"`
		RekorURL   string `json:"rekor_url"`
		APIVersion int    `json:"rekor_api_version"`
	} `json:"provenance_info"`
	Source *struct {
		Protocol string `json:"protocol"`
		URI      string `json:"uri"`
	} `json:"provenance_source"`
}

// Parse reads {"rv_list": [ITEM…]}.
func Parse(text []byte) ([]Item, error) {
	var list struct {
		Items jsontext.Value `json:"rv_list"`
	}
	if err := input.JSON(text, &list); err != nil {
		return nil, err
	}
	if list.Items.Kind() != '[' {
		return nil, errors.New(`is not a reference value list, which has the form {"rv_list": […]}`)
	}
	if input.CountsOver(list.Items, maxItems) {
		return nil, fmt.Errorf("has more than the limit of %d items; split it", maxItems)
	}
	var wire []wireItem
	if err := input.JSON(list.Items, &wire); err != nil {
		return nil, fmt.Errorf("rv_list: %w", err)
	}
	items := make([]Item, len(wire))
	for i, w := range wire {
		label := fmt.Sprintf("item %d %.80q", i+1, w.ID)
		item, err := w.item()
		if err != nil {
			return nil, fmt.Errorf("%s: %w", label, err)
		}
		items[i] = item
		items[i].Label = label
	}
	return items, nil
}

func (w wireItem) item() (item Item, err error) {
	if w.ID == "" || w.Version == "" || w.Type == "" {
		return item, errors.New("id, version and type must all be given")
	}
	item = Item{Item: verify.Item{ID: w.ID, Version: w.Version, Type: w.Type}, RekorURL: w.Info.RekorURL}
	if w.MisspeltName != nil {
		return item, errors.New("a member is misspelt; the name in the store is rv_name")
	} else if w.Operation == "" {
		return item, errors.New("operation_type is missing; it is add or refresh")
	}
	if w.Name != nil {
		if item.Name = strings.TrimSpace(*w.Name); item.Name == "" {
			return item, errors.New("rv_name is empty; give a name, or leave it out")
		}
	}
	const release, slsa = "rv-release-manifest", "slsa-intoto-statements"
	if item.SLSA = w.Info.Type == slsa; !item.SLSA && w.Info.Type != release {
		return item, input.Unknown("provenance_info.type", w.Info.Type, []string{release, slsa})
	}
	var operationErr error
	item.Refresh, operationErr = ParseOperation(w.Operation)
	switch {
	case w.Source != nil:
		item.Source, err = Source(w.Source.Protocol, w.Source.URI)
	case !item.SLSA:
		err = errors.New("a release manifest needs a provenance_source")
	case w.Info.RekorURL == "" || w.Info.APIVersion == 2:
		err = errors.New("with no provenance_source, it needs the rekor_url of a Rekor v1 server, since v2 has no index to search")
	}
	return item, cmp.Or(operationErr, err)
}

// The words that [ParseOperation] and [Source] take.
var (
	Operations = []string{"add", "refresh"}
	Protocols  = []string{"oci", "file"}
)

// ParseOperation reads "add" or "refresh", in any letter case.
func ParseOperation(s string) (refresh bool, err error) {
	if refresh = strings.EqualFold(s, "refresh"); !refresh && !strings.EqualFold(s, "add") {
		return false, input.Unknown("operation", s, Operations)
	}
	return refresh, nil
}

// Source turns Trustee's protocol and URI into a source for [verify.Fetch].
func Source(protocol, uri string) (string, error) {
	hasScheme := strings.Contains(uri, "://")
	switch protocol = strings.ToLower(protocol); {
	case !slices.Contains(Protocols, protocol):
		return "", input.Unknown("protocol", protocol, Protocols)
	case uri == "":
		return "", errors.New("the source has no URI")
	case !hasScheme:
		return protocol + "://" + uri, nil
	case protocol == "oci" && oci.IsReference(uri), protocol == "file" && strings.HasPrefix(uri, "file://"):
		return uri, nil
	}
	return "", fmt.Errorf("the URI %.120q does not fit the protocol %q", uri, protocol)
}
