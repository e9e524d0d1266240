// Package allowlist limits the hosts and files that work done for someone else may
// reach. The limits travel in a context, so they hold however deep in a library
// a redirect or a token service is followed. A context without them allows all.
package allowlist

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/rvctl/rvctl/internal/fault"
)

// The reasons for which a host or a file is refused.
const (
	HostNotAllowed = "host-not-allowed"
	FileNotAllowed = "file-not-allowed"
)

// Limits say what may be reached. The zero value allows nothing.
type Limits struct {
	hosts []string // each as endpoint spells it
	dir   string   // absolute
}

// New allows hosts, each HOST, HOST:PORT or a URL, and the files under dir, unless that is empty.
func New(hosts []string, dir string) (limits Limits, err error) {
	for _, host := range hosts {
		u, err := url.Parse(host)
		if !strings.Contains(host, "://") {
			u, err = url.Parse("https://" + host)
		}
		if err != nil || endpoint(u) == "" || u.User != nil || strings.Trim(u.Path, "/")+u.RawQuery+u.Fragment != "" || strings.ContainsAny(u.Host, "*,") {
			return Limits{}, fmt.Errorf("%q is not one host; write HOST or HOST:PORT, with no path, login or wildcard", host)
		}
		limits.hosts = append(limits.hosts, endpoint(u))
	}
	if dir == "" {
		return limits, nil
	}
	if limits.dir, err = filepath.Abs(dir); err != nil {
		return Limits{}, err
	}
	root, err := os.OpenRoot(limits.dir)
	if err != nil {
		return Limits{}, fmt.Errorf("the import folder: %w", err)
	}
	return limits, root.Close()
}

// endpoint returns the host and port that u leads to, or "" if it has none.
func endpoint(u *url.URL) string {
	usual, known := map[string]string{"https": "443", "http": "80"}[u.Scheme]
	port, err := strconv.ParseUint(cmp.Or(u.Port(), usual), 10, 16)
	if !known || err != nil || u.Hostname() == "" {
		return ""
	}
	// Only ASCII is folded: other letters that fold to it may name another host.
	host := strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			r += 'a' - 'A'
		}
		return r
	}, u.Hostname())
	return net.JoinHostPort(host, strconv.FormatUint(port, 10))
}

type limitsKey struct{}

// With returns a context that carries the limits.
func With(ctx context.Context, limits Limits) context.Context {
	return context.WithValue(ctx, limitsKey{}, limits)
}

// CheckURL refuses a URL whose host and port the context does not allow.
func CheckURL(ctx context.Context, u *url.URL) error {
	limits, confined := ctx.Value(limitsKey{}).(Limits)
	if confined && !slices.Contains(limits.hosts, endpoint(u)) {
		return fault.Refuse(HostNotAllowed, "the server may not contact %q; its operator can list it with --allow-host", cmp.Or(endpoint(u), u.Host))
	}
	return nil
}

// readOnly does not wait for the writer of a named pipe.
const readOnly = os.O_RDONLY | syscall.O_NONBLOCK

// Open opens a regular file that the context allows. Under limits, a relative
// path starts at their folder, and neither ".." nor a link leads out of it.
func Open(ctx context.Context, path string) (f *os.File, info fs.FileInfo, err error) {
	if limits, confined := ctx.Value(limitsKey{}).(Limits); confined {
		f, err = limits.open(path)
	} else {
		f, err = os.OpenFile(path, readOnly, 0)
	}
	if err != nil {
		return nil, nil, err
	}
	if info, err = f.Stat(); err == nil && !info.Mode().IsRegular() {
		err = fmt.Errorf("%s is not a regular file", path)
	}
	if err != nil {
		return nil, nil, errors.Join(err, f.Close())
	}
	return f, info, nil
}

func (l Limits) open(path string) (*os.File, error) {
	if l.dir == "" {
		return nil, fault.Refuse(FileNotAllowed, "the server reads no files; its operator can give it a folder with --import-dir")
	}
	root, err := os.OpenRoot(l.dir) // each time, as a deployment may swap the folder
	if err != nil {
		return nil, fault.Unfinished(err)
	}
	defer func() { _ = root.Close() }()
	f, err := root.OpenFile(l.relative(path), readOnly, 0)
	// Package os has no name for an escape. It is the one failure that no system call reports.
	if _, fromSystem := errors.AsType[syscall.Errno](err); err != nil && !fromSystem {
		return nil, fault.Refuse(FileNotAllowed, "%q leads out of the server's --import-dir, or through an absolute link", path)
	}
	return f, err
}

// relative takes the folder, by either of its names, off the front of path.
func (l Limits) relative(path string) string {
	resolved, _ := filepath.EvalSymlinks(l.dir)
	for _, dir := range []string{l.dir, resolved} {
		if rest, err := filepath.Rel(dir, path); err == nil && filepath.IsAbs(path) && filepath.IsLocal(rest) {
			return rest
		}
	}
	return path
}
