package tufroot

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/web"
)

const (
	// relative is the base URL that go-tuf gets, so that it asks the fetcher
	// for names within the repository, wherever that is.
	relative = "./"

	requestTimeout = time.Minute
)

// A fetcher reads a repository's files from a server or from a folder.
type fetcher struct {
	ctx    context.Context // go-tuf's interface passes none
	server *url.URL
	client *http.Client
	folder string
}

func newFetcher(ctx context.Context, location string) (*fetcher, error) {
	if folder := strings.TrimPrefix(location, "file://"); !strings.Contains(folder, "://") {
		if !input.IsFolder(folder) {
			return nil, fmt.Errorf("the TUF repository %q is no folder, and no URL that starts with https://", location)
		}
		return &fetcher{ctx: ctx, folder: folder}, nil
	}
	server, err := url.Parse(location)
	if err != nil || server.Host == "" || server.Scheme != "https" && server.Scheme != "http" {
		return nil, errors.New("the TUF repository must be a folder or an https:// or http:// URL")
	}
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.MaxResponseHeaderBytes = web.MaxHeaderSize
	return &fetcher{ctx: ctx, server: server, client: &http.Client{Transport: web.CheckSetup(transport)}}, nil
}

func (f *fetcher) String() string {
	if f.server != nil {
		return f.server.Redacted()
	}
	return f.folder
}

// DownloadFile returns one file of at most limit bytes.
func (f *fetcher) DownloadFile(path string, limit int64, _ time.Duration) ([]byte, error) {
	name := strings.TrimPrefix(path, relative)
	ctx, cancel := web.WithPatience(f.ctx, requestTimeout)
	defer cancel()
	body, err := f.open(ctx, name)
	if errors.Is(err, fs.ErrNotExist) { // which ends the search for a newer root
		return nil, &metadata.ErrDownloadHTTP{StatusCode: http.StatusNotFound, URL: name}
	}
	if err != nil {
		return nil, err
	}
	defer body.Close()
	limit = min(limit, input.MaxSize)
	data, err := io.ReadAll(io.LimitReader(body, limit+1))
	if err != nil {
		return nil, fault.Unfinished(fmt.Errorf("%s: %w", name, err))
	}
	if int64(len(data)) > limit {
		return nil, &metadata.ErrDownloadLengthMismatch{Msg: fmt.Sprintf("%s is longer than %d bytes", name, limit)}
	}
	return data, nil
}

func (f *fetcher) open(ctx context.Context, name string) (io.ReadCloser, error) {
	if f.server == nil {
		return os.DirFS(f.folder).Open(name)
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, f.server.JoinPath(name).String(), http.NoBody)
	if err != nil {
		return nil, err
	}
	resp, err := f.client.Do(req)
	if err != nil {
		return nil, fault.Unfinished(err)
	}
	if resp.StatusCode == http.StatusOK {
		return resp.Body, nil
	}
	_ = resp.Body.Close()
	err = fmt.Errorf("%s: %d %s", name, resp.StatusCode, http.StatusText(resp.StatusCode))
	switch {
	case resp.StatusCode == http.StatusNotFound:
		return nil, fs.ErrNotExist
	case resp.StatusCode >= http.StatusInternalServerError, resp.StatusCode == http.StatusTooManyRequests:
		return nil, fault.Unfinished(err)
	}
	return nil, err
}
