package rvpsapi

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustee/rvlist"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
	"github.com/rvctl/rvctl/store"
)

// register imports Trustee's register message. Unless merge is set, sample
// values replace the unsigned ones that their names have.
func (s *Service) register(ctx context.Context, text []byte, merge bool) error {
	message, err := rvps.ParseMessage(text)
	if err != nil {
		return fmt.Errorf("the register message: %w", err)
	}
	return s.importChanges(ctx, func(resolver rvlist.Resolver) ([]store.Change, error) {
		switch message.Type {
		case "sample":
			return sampleChanges(resolver, text, merge)
		case "slsa":
			return slsaChanges(resolver, base64OrText(message.Payload))
		case "bundle":
			return bundleChanges(resolver, base64OrText(message.Payload))
		}
		return nil, input.Unknown("message type", message.Type, []string{"bundle", "slsa", "sample"})
	})
}

func base64OrText(s string) []byte {
	if decoded, err := base64.StdEncoding.DecodeString(s); err == nil {
		return decoded
	}
	return []byte(s)
}

func sampleChanges(resolver rvlist.Resolver, message []byte, merge bool) ([]store.Change, error) {
	if !resolver.Options.InsecureAllowUnsigned {
		return nil, fault.Refuse("no-signature", "sample values have no signature; as a last resort, a server started with --insecure-allow-unsigned admits them")
	}
	changes, err := rvlist.SampleChanges(message)
	for i := range changes {
		changes[i].Refresh = changes[i].Refresh || !merge
	}
	return changes, err
}

// bundleChanges reads a type of our own, which carries what `rvctl import` takes.
// It is how a revocation reaches a server.
func bundleChanges(resolver rvlist.Resolver, payload []byte) (changes []store.Change, err error) {
	bundles, err := resolver.VerifyBytes(payload)
	if err != nil {
		return nil, fmt.Errorf("the payload: %w", err)
	}
	for _, bundle := range bundles {
		selection, err := bundle.All()
		if err != nil {
			return nil, err
		}
		changes = append(changes, store.Change{Selection: selection})
	}
	return changes, nil
}

// slsaChanges stores each subject under its own name. Anolis sends bare
// statements, which count as unsigned; a bundle may stand in place of each.
func slsaChanges(resolver rvlist.Resolver, payload []byte) (changes []store.Change, err error) {
	var slsa struct {
		Provenance []string `json:"slsa_provenance"`
	}
	if err := input.JSON(payload, &slsa); err != nil {
		return nil, fmt.Errorf("the payload: %w", err)
	}
	if len(slsa.Provenance) == 0 {
		return nil, errors.New("the payload has no slsa_provenance")
	}
	for i, document := range slsa.Provenance {
		statements, err := resolver.VerifyBytes(base64OrText(document))
		if err != nil {
			return nil, fmt.Errorf("slsa_provenance %d: %w", i+1, err)
		}
		for _, statement := range statements {
			subjects, err := rvlist.Subjects(statement)
			if err != nil {
				return nil, fmt.Errorf("slsa_provenance %d: %w", i+1, err)
			}
			for _, subject := range subjects {
				changes = append(changes, store.Change{Selection: subject})
			}
		}
	}
	return changes, nil
}
