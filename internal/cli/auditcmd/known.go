package auditcmd

import (
	"context"
	"slices"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/sigstore/cosign"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

func (a *app) knownDocuments(ctx context.Context, f *signerFlags, policy *verify.Policy) ([]audit.Document, error) {
	where, sources := &f.store, slices.Clone(f.known)
	withStore := len(sources) == 0 || where.Location != ""
	for _, publisher := range policy.Publishers() {
		if withStore && (len(f.publishers) == 0 || slices.Contains(f.publishers, publisher.String())) {
			sources = append(sources, publisher.Rule().Repositories...)
		}
	}
	var known []audit.Document
	var others []string
	for _, source := range sources {
		r, err := oci.OpenRepository(source)
		if err != nil {
			others = append(others, source)
			continue
		}
		found, err := site.KnownIn(ctx, r, policy, func(message string) { a.Warn("%s", message) })
		if known = append(known, found...); err != nil {
			return nil, err
		}
	}
	named, found, err := a.readDocuments(ctx, others, ".json")
	if known = append(known, named...); err != nil {
		return nil, err
	}
	for _, document := range found { // passing over a file can only leave more unexplained
		if _, err := manifest.ParseBundles(document.Data); err == nil {
			known = append(known, document)
		} else if messages, _ := cosign.ParseMessages(document.Data); len(messages) > 0 {
			known = append(known, document)
		}
	}
	if !withStore {
		return known, nil
	}
	stored, err := a.storedBundles(ctx, where, manifest.ReleaseType, manifest.RevocationType, manifest.StatementType)
	if err != nil {
		return nil, err
	}
	err = a.WithStore(ctx, where, command.KeepAbsent, func(s *store.Store) error {
		sources, err := s.Sources(ctx)
		for _, source := range sources {
			if source.Repository != nil && err == nil {
				var index audit.Document
				index.Data, err = s.Bundle(ctx, source.Repository.Bundle)
				known = append(known, index)
			}
		}
		return err
	})
	return append(known, stored...), err
}
