package rekorapi

import (
	"context"
	"fmt"
	"net/http"
	"regexp"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	rekorpb "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/web"
)

// Rekor's generated client reads replies of any size and follows redirects
// anywhere, so these few calls go through package web.

// maxHits bounds one search, whose every hit costs a request.
const maxHits = 1000

var uuidAtEnd = regexp.MustCompile(`(?:^|/)([0-9a-f]{80}|[0-9a-f]{64})$`)

// FinalUUID returns the entry's UUID that text is or ends in, or "" if there is none.
func FinalUUID(text string) string {
	if match := uuidAtEnd.FindStringSubmatch(text); match != nil {
		return match[1]
	}
	return ""
}

// FetchV1 fetches the entry with a UUID from the server at base.
func FetchV1(ctx context.Context, base, uuid string) (*EntryV1, error) {
	reply, err := web.Get(ctx, base+"/api/v1/log/entries/"+uuid, nil)
	if err != nil {
		return nil, err
	}
	return ParseReplyV1(reply)
}

// ParseReplyV1 reads a reply that should hold one entry.
func ParseReplyV1(reply *web.Reply) (*EntryV1, error) {
	if reply.Status != http.StatusOK && reply.Status != http.StatusCreated {
		return nil, reply.Err()
	}
	parsed, err := ParseV1(reply.Body)
	if err != nil {
		return nil, fault.Unfinished(fmt.Errorf("the reply from %s: %w", reply.URL, err))
	}
	return parsed, nil
}

// MaxRangeV1 is the most entries that the server gives for one request.
const MaxRangeV1 = 10

// RangeV1 fetches those that the server has of n entries, from an index on.
func RangeV1(ctx context.Context, base string, first uint64, n int) ([]*rekorpb.TransparencyLogEntry, error) {
	indexes := make([]string, n)
	for i := range indexes {
		indexes[i] = fmt.Sprint(first + uint64(i))
	}
	reply, err := web.Post(ctx, base+"/api/v1/log/entries/retrieve", fmt.Appendf(nil, `{"logIndexes":[%s]}`, strings.Join(indexes, ",")))
	switch {
	case err != nil:
		return nil, err
	case reply.Status != http.StatusOK:
		return nil, reply.Err()
	case input.CountsOver(reply.Body, n):
		return nil, fmt.Errorf("%s gave more than the %d entries that were asked for", reply.URL, n)
	}
	var items []jsontext.Value
	if err := input.JSON(reply.Body, &items); err != nil {
		return nil, fmt.Errorf("the reply from %s: %w", reply.URL, err)
	}
	entries := make([]*rekorpb.TransparencyLogEntry, len(items))
	for i, item := range items {
		parsed, err := ParseV1(item)
		if err != nil {
			return nil, fmt.Errorf("the reply from %s: %w", reply.URL, err)
		}
		entries[i] = parsed.Entry
	}
	return entries, nil
}

// SearchV1 returns the UUIDs that the index has for a query in JSON. The index is
// no part of the tree, so any may be missing, and anyone can add one.
func SearchV1(ctx context.Context, base string, query []byte) (uuids []string, err error) {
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
		if uuids[i] = FinalUUID(text); uuids[i] == "" {
			return nil, fault.Unfinished(fmt.Errorf("the reply from %s: %.80q is not the name of an entry", reply.URL, text))
		}
	}
	return uuids, nil
}
