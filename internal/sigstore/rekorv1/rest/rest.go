// Package rest fetches entries from a Rekor v1 server and searches its index. What
// it returns is the server's word.
//
// Rekor's generated client reads replies of any size and follows redirects
// anywhere, so these few calls are made here.
package rest

import (
	"context"
	"fmt"
	"net/http"
	"regexp"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/sigstore/rekorv1"
	"github.com/rvctl/rvctl/internal/web"
)

// maxHits bounds one search, whose every hit costs a request.
const maxHits = 1000

var finalUUID = regexp.MustCompile(`(?:^|/)([0-9a-f]{80}|[0-9a-f]{64})$`)

// EntryName returns the entry's UUID that text is or ends in, or "" if there is none.
func EntryName(text string) string {
	if match := finalUUID.FindStringSubmatch(text); match != nil {
		return match[1]
	}
	return ""
}

// Entry fetches the entry with a UUID from the server at base.
func Entry(ctx context.Context, base, uuid string) (*rekorv1.Reply, error) {
	reply, err := web.Get(ctx, base+"/api/v1/log/entries/"+uuid, nil)
	if err != nil {
		return nil, err
	}
	return ParseEntry(reply)
}

// ParseEntry reads a reply that should hold one entry.
func ParseEntry(reply *web.Reply) (*rekorv1.Reply, error) {
	if reply.Status != http.StatusOK && reply.Status != http.StatusCreated {
		return nil, reply.Err()
	}
	parsed, err := rekorv1.Parse(reply.Body)
	if err != nil {
		return nil, fault.Unfinished(fmt.Errorf("the reply from %s: %w", reply.URL, err))
	}
	return parsed, nil
}

// Search returns the UUIDs that the index has for a query in JSON. The index is
// no part of the tree, so any may be missing, and anyone can add one.
func Search(ctx context.Context, base string, query []byte) (uuids []string, err error) {
	reply, err := web.Post(ctx, base+"/api/v1/index/retrieve", query)
	switch {
	case err != nil:
		return nil, err
	case reply.Status != http.StatusOK:
		return nil, fmt.Errorf("%w; only Rekor v1 has an index", reply.Err())
	case input.CountsOver(reply.Body, maxHits):
		return nil, fmt.Errorf("%s found more than the limit of %d entries", reply.URL, maxHits)
	}
	if err := input.JSON(reply.Body, &uuids); err != nil {
		return nil, fault.Unfinished(fmt.Errorf("the reply from %s: %w", reply.URL, err))
	}
	for i, text := range uuids {
		if uuids[i] = EntryName(text); uuids[i] == "" {
			return nil, fault.Unfinished(fmt.Errorf("the reply from %s: %.80q is not the name of an entry", reply.URL, text))
		}
	}
	return uuids, nil
}
