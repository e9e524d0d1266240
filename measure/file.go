package measure

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/rvctl/rvctl/internal/input"
)

// A file is an open artifact that can tell whether it changed since.
type file struct {
	*os.File
	size   int64
	opened unix.Stat_t
}

// openFile opens a regular file or a block device. It also takes /dev/null,
// the customary way to name an empty kernel or initrd.
func openFile(path string) (*file, error) {
	// Without O_NONBLOCK, opening a FIFO waits for a writer.
	osFile, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, input.FileError(path, err)
	}
	f := &file{File: osFile}
	if err := f.inspect(); err != nil {
		f.close()
		return nil, err
	}
	return f, nil
}

func (f *file) inspect() (err error) {
	if f.opened, err = f.stat(); err != nil {
		return err
	}
	switch mode := f.opened.Mode & unix.S_IFMT; {
	case mode == unix.S_IFREG, f.Name() == os.DevNull:
		f.size = f.opened.Size
		return nil
	case mode == unix.S_IFBLK:
		f.size, err = f.Seek(0, io.SeekEnd)
		if err == nil && f.size == 0 {
			return fmt.Errorf("%s is a device of unknown size; copy it to a file first", f.Name())
		}
		return err
	case mode == unix.S_IFDIR:
		return fmt.Errorf("%s is a folder, not a file; the kind for folders is model-dir", f.Name())
	default:
		return fmt.Errorf("%s is a pipe or device, not a file; save its content to a file first", f.Name())
	}
}

func (f *file) stat() (unix.Stat_t, error) {
	var st unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &st); err != nil {
		return st, &fs.PathError{Op: "stat", Path: f.Name(), Err: err}
	}
	return st, nil
}

// unchanged fails if the file was written to after it was opened. Call it after the last read.
func (f *file) unchanged() error {
	now, err := f.stat()
	if err != nil {
		return err
	}
	if f.Name() != os.DevNull && (now.Size != f.opened.Size || now.Mtim != f.opened.Mtim || now.Ctim != f.opened.Ctim) {
		return f.changedError()
	}
	return nil
}

func (f *file) changedError() error {
	return fmt.Errorf("%s changed while it was read; measure it again when nothing writes to it", f.Name())
}

// close drops the error, which means nothing for a file that was only read.
func (f *file) close() { _ = f.Close() }

// chunkSize keeps the buffers of copyAhead within a core's cache.
const chunkSize = 256 << 10

// copyAhead copies r to w until r ends or ctx does. It reads on a second
// goroutine, so that hashing never waits for a copy out of the page cache, and
// a read that blocks does not hold up Ctrl-C.
func copyAhead(ctx context.Context, w io.Writer, r io.Reader, progress func(done int64)) (int64, error) {
	type chunk struct {
		data []byte
		err  error
	}
	const buffers = 4
	free, full := make(chan []byte, buffers), make(chan chunk, buffers)
	defer close(free)
	for range buffers {
		free <- nil
	}
	go func() {
		for buf := range free {
			if buf == nil {
				buf = make([]byte, chunkSize)
			}
			n, err := r.Read(buf[:chunkSize])
			full <- chunk{buf[:n], err}
			if err != nil {
				return
			}
		}
	}()

	var done int64
	for {
		select {
		case <-ctx.Done():
			return done, ctx.Err()
		case c := <-full:
			if _, err := w.Write(c.data); err != nil {
				return done, err
			}
			done += int64(len(c.data))
			progress(done)
			if errors.Is(c.err, io.EOF) {
				return done, nil
			} else if c.err != nil {
				return done, c.err
			}
			free <- c.data
		}
	}
}

// copyRange writes size bytes of f, from offset on, to w.
func (j *job) copyRange(ctx context.Context, w io.Writer, f *file, offset, size int64) error {
	n, err := copyAhead(ctx, w, io.NewSectionReader(f, offset, size), func(done int64) { j.progress(offset+done, f.size) })
	if err == nil && n != size {
		return f.changedError()
	}
	return err
}

// stream writes a whole file, or standard input, to w and returns its size.
func (j *job) stream(ctx context.Context, w io.Writer, path string) (int64, error) {
	if j.isStdin(path) {
		return copyAhead(ctx, w, j.req.Stdin, func(int64) {})
	}
	f, err := openFile(path)
	if err != nil {
		return 0, err
	}
	defer f.close()
	// Reading one byte past the size catches a file that holds more than it says, as those in /proc do.
	n, err := copyAhead(ctx, w, io.NewSectionReader(f, 0, f.size+1), func(done int64) { j.progress(done, f.size) })
	if err != nil {
		return 0, err
	}
	if n != f.size {
		return 0, f.changedError()
	}
	return n, f.unchanged()
}

// readAll returns the exact bytes of a file of up to limit bytes, or of standard input.
func (j *job) readAll(ctx context.Context, path string, limit int) ([]byte, error) {
	buf := &boundedBuffer{limit: limit}
	if info, err := os.Stat(path); err == nil {
		buf.data = make([]byte, 0, min(info.Size(), int64(limit)))
	}
	_, err := j.stream(ctx, buf, path)
	if errors.Is(err, errBufferFull) {
		return nil, fmt.Errorf("%s is larger than the limit of %d MiB; check that it is the right file for kind %s", path, limit>>20, j.kind.Name)
	}
	return buf.data, err
}

// readInput is readAll for an input whose digest is recorded under name.
func (j *job) readInput(ctx context.Context, name, path string, limit int) ([]byte, error) {
	data, err := j.readAll(ctx, path, limit)
	if err == nil {
		j.recordInput(name, sum(sha256.New, data))
	}
	return data, err
}

var errBufferFull = errors.New("buffer full")

type boundedBuffer struct {
	data  []byte
	limit int
}

func (b *boundedBuffer) Write(p []byte) (int, error) {
	if len(b.data)+len(p) > b.limit {
		return 0, errBufferFull
	}
	b.data = append(b.data, p...)
	return len(p), nil
}
