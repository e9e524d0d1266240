package rvpsapi

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/trustee/rvlist"
	"github.com/rvctl/rvctl/internal/web/allowlist"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// query returns the JSON of one name, or of all if name is empty. It returns "" for an unknown name.
func (s *Service) query(ctx context.Context, name string) (string, error) {
	snapshot, err := s.Follower.Current(ctx)
	switch {
	case err != nil:
		return "", err
	case name == "":
		return snapshot.AllValues(time.Now()), nil
	}
	return snapshot.Value(name, time.Now()), nil
}

// deleteValue takes an unknown name for one that is deleted already, as Trustee does.
func (s *Service) deleteValue(ctx context.Context, name string) error {
	if name == "" {
		return fault.Refuse(api.NoValue, "give the name to delete")
	}
	return s.Follower.Write(ctx, func(st *store.Store) error {
		events, err := st.Delete(ctx, name)
		if fault.Reason(err) == api.NoValue {
			return nil
		} else if err == nil {
			s.Log.Info("deleted", "name", name, "values", len(events))
		}
		return api.ServerSide(err)
	})
}

func (s *Service) setList(ctx context.Context, payload []byte) error {
	items, err := rvlist.Parse(payload)
	if err != nil {
		return fmt.Errorf("the list: %w", err)
	}
	return s.importChanges(ctx, func(im *site.Import) error { return im.AddList(allowlist.With(ctx, s.Sources), items) })
}

func (s *Service) register(ctx context.Context, message []byte, merge bool) error {
	return s.importChanges(ctx, func(im *site.Import) error { return im.AddMessage(message, merge) })
}

// importChanges stores all or none of what add verifies under the policy in force.
func (s *Service) importChanges(ctx context.Context, add func(*site.Import) error) error {
	return s.Follower.Write(ctx, func(st *store.Store) error {
		policy, err := s.Trust(ctx, st)
		if err != nil {
			return api.ServerSide(err)
		}
		im := &site.Import{Policy: policy, Options: s.Verify, Fetch: fetchAtMost(s.MaxFetched), Warn: func(message string) { s.Log.Warn(message) }}
		if err := add(im); err != nil {
			return err
		}
		result, err := im.Commit(ctx, st)
		if err == nil || len(result.Events) > 0 {
			s.logImport(result.Events)
		}
		return api.ServerSide(err)
	})
}

func (s *Service) logImport(events []store.Event) {
	count, insecure := map[store.Action]int{}, false
	for _, event := range events {
		count[event.Action]++
		insecure = insecure || event.Evidence.Insecure != ""
	}
	s.Log.Info("imported", "changes", count, "insecure", insecure)
}

// fetchAtMost returns a [fetch] that fails once all its calls have brought more than limit bytes.
func fetchAtMost(limit int64) func(context.Context, string) ([]byte, error) {
	var total atomic.Int64
	return func(ctx context.Context, source string) ([]byte, error) {
		data, err := fetch(ctx, source)
		if total.Add(int64(len(data))) > limit {
			return nil, fault.Refuse(api.TooLarge, "the sources together are larger than the limit of %d MiB; split the list", limit>>20)
		}
		return data, err
	}
}

// fetch is [verify.Fetch] within the limits that ctx carries.
func fetch(ctx context.Context, source string) ([]byte, error) {
	path, isFile := strings.CutPrefix(source, "file://")
	if !isFile { // and so an OCI reference, as rvlist lets nothing else through
		return verify.Fetch(ctx, source, nil)
	}
	f, _, err := allowlist.Open(ctx, path)
	if u, urlErr := url.Parse(source); err != nil && urlErr == nil && (u.Host == "" || u.Host == "localhost") && u.Path != path {
		f, _, err = allowlist.Open(ctx, u.Path) // not a literal path, as Trustee has it, but a real URL
	}
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := input.ReadAll(f)
	return data, input.FileError(path, err)
}
