package modeldir

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"unicode/utf8"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/measure/internal/parallel"
	"github.com/rvctl/rvctl/measure/internal/stablefile"
)

const (
	// maxEntries bounds the walk, which followed links can make exponential.
	maxEntries = 5_000_000
	// entriesAtOnce is how many entries are read, or given to a worker, in one go.
	entriesAtOnce = 512
)

// Skipped is an entry that the root hash does not cover.
type Skipped struct {
	Name string
	What string // Symlink, or another short noun
}

// Symlink is the What of a skipped symbolic link.
const Symlink = "symbolic link"

// A listing is the files to hash, in the order of the document.
type listing struct {
	root    string // ends in a slash
	files   []File
	paths   []string // where files[i] is read from
	skipped []Skipped
}

func list(ctx context.Context, dir string, opts Options) (*listing, error) {
	info, err := os.Stat(dir)
	if err != nil {
		return nil, input.FileError(dir, err)
	}
	if !info.IsDir() {
		return nil, fmt.Errorf("%s is not a folder; the kind for one file is binary", dir)
	}
	// Not filepath.Join: cleaning "link/.." would name another folder.
	w := walker{Options: opts, root: strings.TrimSuffix(dir, "/") + "/"}
	if err := w.walk(ctx); err != nil {
		return nil, err
	}
	if len(w.paths) == 0 {
		return nil, w.emptyError(dir)
	}
	opts.Scheme.sort(w.paths)
	slices.SortFunc(w.skipped, func(a, b Skipped) int { return strings.Compare(a.Name, b.Name) })

	files := make([]File, len(w.paths))
	for i, path := range w.paths {
		files[i].Name = w.name(path)
	}
	return &listing{w.root, files, w.paths, w.skipped}, nil
}

// stat is for work that needs all sizes before it starts.
func (l *listing) stat(ctx context.Context) ([]stablefile.File, error) {
	sources := make([]stablefile.File, len(l.paths))
	stat := func(_ context.Context, i int) (err error) {
		sources[i], err = stablefile.Stat(l.paths[i])
		return err
	}
	return sources, parallel.Each(ctx, len(sources), entriesAtOnce, func() func(context.Context, int) error { return stat })
}

// sort orders paths by their bytes, or for SHA256List part by part, which puts a/b before a.b.
func (s Scheme) sort(paths []string) {
	if s != SHA256List {
		slices.Sort(paths)
		return
	}
	slices.SortFunc(paths, func(a, b string) int {
		i := 0
		for i < len(a) && i < len(b) && a[i] == b[i] {
			i++
		}
		switch {
		case i == len(a) || i == len(b):
			return len(a) - len(b)
		case a[i] == '/':
			return -1
		case b[i] == '/':
			return 1
		default:
			return int(a[i]) - int(b[i])
		}
	})
}

type walker struct {
	Options
	root    string // ends in a slash, and starts every path
	entries atomic.Int64
	contents
}

// contents is what some folders hold.
type contents struct {
	paths   []string
	skipped []Skipped
	folders []folder // not read yet
}

type folder struct {
	path      string // ends in a slash
	ancestors []fs.FileInfo
}

func (w *walker) name(path string) string { return path[len(w.root):] }

// walk reads many folders at once. It takes those found last, so that few wait however wide the tree is.
func (w *walker) walk(ctx context.Context) error {
	read := func(ctx context.Context, f folder) (found contents, err error) {
		err = w.read(ctx, f, &found)
		return found, err
	}
	newWorker := func() func(context.Context, folder) (contents, error) { return read }
	for w.folders = []folder{{path: w.root}}; len(w.folders) > 0; {
		rest := max(len(w.folders)-entriesAtOnce, 0)
		next := slices.Clone(w.folders[rest:])
		w.folders = w.folders[:rest]
		err := parallel.Ordered(ctx, slices.Values(next), newWorker, func(_ folder, found contents) error {
			w.paths = append(w.paths, found.paths...)
			w.skipped = append(w.skipped, found.skipped...)
			w.folders = append(w.folders, found.folders...)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// read adds the entries of one folder to found. Where cryptpilot meets a folder that it cannot
// read, it hashes what it has so far; here that is an error.
func (w *walker) read(ctx context.Context, f folder, found *contents) error {
	dir := f.path
	d, err := os.Open(dir)
	if err != nil {
		return input.FileError(dir, err)
	}
	defer func() { _ = d.Close() }()
	self, err := d.Stat()
	if err != nil {
		return input.FileError(dir, err)
	}
	if slices.ContainsFunc(f.ancestors, func(a fs.FileInfo) bool { return os.SameFile(a, self) }) {
		return fmt.Errorf("%s leads back to a folder that holds it; remove the link", strings.TrimSuffix(dir, "/"))
	}
	ancestors := append(slices.Clip(f.ancestors), self) // a copy, since sibling folders share theirs

	for ctx.Err() == nil {
		entries, err := d.ReadDir(entriesAtOnce)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return input.FileError(dir, err)
		}
		if w.entries.Add(int64(len(entries))) > maxEntries {
			return fmt.Errorf("%s has more than the limit of %d entries", w.root, maxEntries)
		}
		for _, entry := range entries {
			if err := w.visit(dir+entry.Name(), entry, ancestors, found); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

func (w *walker) visit(path string, entry fs.DirEntry, ancestors []fs.FileInfo, found *contents) error {
	mode, name := entry.Type(), w.name(path)
	if mode&fs.ModeSymlink != 0 && w.FollowSymlinks {
		target, err := os.Stat(path)
		if err != nil {
			return fmt.Errorf("cannot follow the link %w", input.FileError(path, err))
		}
		mode = target.Mode()
	}
	switch {
	case mode.IsDir():
		found.folders = append(found.folders, folder{path + "/", ancestors})
	case !mode.IsRegular():
		found.skipped = append(found.skipped, Skipped{name, describe(mode)})
	case name == w.Scheme.MetadataName(): // checked against the content instead
	case entry.Name() == w.Scheme.MetadataName():
		found.skipped = append(found.skipped, Skipped{name, "metadata file"})
	case !utf8.ValidString(name):
		return fmt.Errorf("the name %q is not UTF-8, so cryptpilot would list another in its place; rename it", path)
	case strings.HasPrefix(name, ".rvctl-") && strings.HasSuffix(name, ".tmp"):
		return fmt.Errorf("%s is an unfinished file of another rvctl run; wait for that run, or delete the file", path)
	default:
		found.paths = append(found.paths, path)
	}
	return nil
}

func describe(mode fs.FileMode) string {
	switch {
	case mode&fs.ModeSymlink != 0:
		return Symlink
	case mode&fs.ModeNamedPipe != 0:
		return "FIFO"
	case mode&fs.ModeSocket != 0:
		return "socket"
	default:
		return "device"
	}
}

// emptyError refuses a folder without files, since all such folders have the same root hash.
func (w *walker) emptyError(dir string) error {
	if slices.ContainsFunc(w.skipped, func(s Skipped) bool { return s.What == Symlink }) {
		return fmt.Errorf("%s holds only symbolic links, as a Hugging Face snapshot does, and cryptpilot skips those; "+
			"add --follow-symlinks to measure the files they point to", dir)
	}
	return fmt.Errorf("%s holds no file to measure; check the path, and that the download or mount is complete", dir)
}
