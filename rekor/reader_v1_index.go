package rekor

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"net/mail"
	"slices"

	"github.com/go-openapi/strfmt"
	"github.com/sigstore/rekor/pkg/generated/models"
	"golang.org/x/sync/errgroup"

	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/web"
)

// findInIndex is quick, and shows nothing of what the index leaves out.
func (r *readerV1) findInIndex(ctx context.Context, c *Checkpoint, q Query, found func([]Leaf, uint64) error) error {
	queries, err := indexQueries(q)
	if err != nil {
		return err
	}
	var leaves []Leaf
	for _, query := range queries {
		entries, err := r.search(ctx, query)
		if err != nil {
			return err
		}
		for _, entry := range entries {
			p := entry.GetInclusionProof()
			shard, err := parseCheckpoint(p.GetCheckpoint().GetEnvelope())
			if err != nil {
				return err
			}
			leaf := uint64(p.GetLogIndex())
			if !shard.SameTree(c) || leaf >= c.Size || !q.takes(leaf, entry.GetCanonicalizedBody()) {
				continue
			}
			if err := r.authenticate(ctx, c, leaf, entry); err != nil {
				return err
			}
			leaves = append(leaves, Leaf{leaf, entry.GetCanonicalizedBody()})
		}
	}
	slices.SortFunc(leaves, func(a, b Leaf) int { return cmp.Compare(a.Index, b.Index) })
	return found(slices.CompactFunc(leaves, func(a, b Leaf) bool { return a.Index == b.Index }), c.Size)
}

// search returns the entries that the index has for a query, in all shards.
func (r *readerV1) search(ctx context.Context, q models.SearchIndex) ([]*Entry, error) {
	query, err := q.MarshalBinary()
	if err != nil {
		return nil, err
	}
	if entries, ok := r.hits[string(query)]; ok {
		return entries, nil
	}
	r.trace("POST " + web.Redact(r.base) + "/api/v1/index/retrieve")
	searching, stop := context.WithTimeout(ctx, searchPatience)
	defer stop()
	uuids, err := rekorapi.SearchV1(searching, r.base, query)
	if err != nil {
		return nil, fmt.Errorf("searching the index: %w", err)
	}
	entries := make([]*Entry, len(uuids))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(scanWorkers)
	for i, uuid := range uuids {
		group.Go(func() (err error) {
			entries[i], err = r.entry(ctx, "/api/v1/log/entries/"+uuid)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	r.hits[string(query)] = entries
	return entries, nil
}

// indexQueries asks for each key twice. Rekor files dsse and intoto entries
// under "sha256:" and the hash of the key's PEM, but its search by key looks for
// that hash without the prefix, and so finds only the other kinds.
func indexQueries(q Query) (queries []models.SearchIndex, err error) {
	for _, key := range q.Keys {
		text, err := pki.PublicPEM(key)
		if err != nil {
			return nil, err
		}
		queries = append(queries, models.SearchIndex{Hash: fmt.Sprintf("sha256:%x", sha256.Sum256(text))},
			models.SearchIndex{PublicKey: &models.SearchIndexPublicKey{Format: new("x509"), Content: text}})
	}
	for _, subject := range q.Subjects {
		if address, err := mail.ParseAddress(subject); err == nil && address.Address == subject {
			queries = append(queries, models.SearchIndex{Email: strfmt.Email(subject)}) // older servers know no other kind of subject
		} else {
			queries = append(queries, models.SearchIndex{Subject: subject})
		}
	}
	return queries, nil
}
