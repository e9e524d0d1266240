package kbsapi

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strings"
	"syscall"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/follower"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/store"
)

// maxSecret is the most that Trustee lets an admin upload.
const maxSecret = 2 << 20

var resourceName = regexp.MustCompile(`^[\w-][\w.-]*/[\w-][\w.-]*/[\w-][\w.-]*$`)

func (s *Service) resource(w http.ResponseWriter, r *http.Request) error {
	return s.give(w, r, func(snapshot *follower.Snapshot, session *store.Session) (*guest, []byte, error) {
		name := r.PathValue("name")
		if !resourceName.MatchString(name) {
			return nil, nil, fault.Refuse(noResource, "%.200q is not REPO/TYPE/TAG, each of letters, digits, hyphens, underscores and later dots", name)
		}
		g, err := s.judge(r.Context(), snapshot, session)
		if err != nil {
			return nil, nil, err
		}
		if err := s.allow(r, g, name); err != nil { // first, so that a stranger cannot learn what exists
			return nil, nil, err
		}
		secret, err := readSecret(s.Resources, name)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, nil, fault.Refuse(noResource, "there is no resource %.200q", name)
		} else if err != nil {
			s.attestation.Log.Error("cannot read a resource", "resource", name, "error", err.Error())
			return nil, nil, fault.Refuse(api.InternalError, "the resource %.200q cannot be read; see the server's log", name)
		}
		s.attestation.Log.Info("giving a resource", "resource", name, "tee", session.TEE, "releases", g.Releases, "remote", r.RemoteAddr)
		return g, secret, nil
	})
}

func (s *Service) allow(r *http.Request, g *guest, name string) error {
	if s.Policy == nil {
		if !g.Affirmed {
			return errNotAffirming
		}
		return nil
	}
	data, err := s.policyData(g, name, r.URL.RawQuery)
	if err != nil {
		return err
	}
	set, err := claimsOf(g.Token)
	if err != nil {
		return api.ServerSide(err)
	}
	if allowed, err := s.Policy.Allows(r.Context(), set, data); err != nil {
		s.attestation.Log.Error("the resource policy failed", "resource", name, "error", err.Error())
		return fault.Refuse(api.PolicyFailed, "the resource policy failed; see the server's log")
	} else if !allowed {
		return fault.Refuse(policyDenied, "the resource policy does not allow this guest %.200q", name)
	}
	return nil
}

// policyData is data as the served version of Trustee has it, and data.rvctl.releases[PUBLISHER][ID], a list of versions.
func (s *Service) policyData(g *guest, name, rawQuery string) (map[string]any, error) {
	releases := map[string]map[string][]string{}
	for _, r := range g.Releases {
		if releases[r.Publisher] == nil {
			releases[r.Publisher] = map[string][]string{}
		}
		releases[r.Publisher][r.ID] = append(releases[r.Publisher][r.ID], r.Version)
	}
	data := map[string]any{"rvctl": map[string]any{"releases": releases}, "resource-path": "resource/" + name}
	if version := s.attestation.Trustee; version == trustee.Anolis || !version.AtLeast(trustee.V017) {
		return data, nil
	}
	values, err := url.ParseQuery(rawQuery)
	if err != nil {
		return nil, fmt.Errorf("the query: %w", err)
	}
	query := map[string]any{}
	for key, list := range values {
		query[key] = list[len(list)-1]
	}
	data["plugin"], data["resource-path"], data["query"] = "resource", strings.Split(name, "/"), query
	return data, nil
}

// readSecret looks in Trustee's layout of folders, and then in its flat one. It opens
// dir each time, so that a folder which is renamed over it is served.
func readSecret(dir, name string) ([]byte, error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, errors.New(err.Error()) // a lost folder is not an absent resource
	}
	defer func() { _ = root.Close() }()
	for _, path := range []string{name, strings.ReplaceAll(name, "/", `\x2F`)} {
		switch info, err := root.Stat(path); {
		case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR), errors.Is(err, syscall.ENAMETOOLONG):
			continue
		case err != nil:
			return nil, err
		case !info.Mode().IsRegular(): // opening a pipe would wait for ever
			return nil, fmt.Errorf("%s is not a regular file", path)
		}
		file, err := root.Open(path)
		if err != nil {
			return nil, err
		}
		secret, err := io.ReadAll(io.LimitReader(file, maxSecret+1))
		if len(secret) > maxSecret {
			err = fmt.Errorf("%s is larger than the limit of %d MiB", path, maxSecret>>20)
		}
		return secret, errors.Join(err, file.Close())
	}
	return nil, fs.ErrNotExist
}
