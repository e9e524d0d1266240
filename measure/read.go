package measure

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/rvctl/rvctl/measure/internal/stablefile"
)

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
func (j *job) copyRange(ctx context.Context, w io.Writer, f *stablefile.Handle, offset, size int64) error {
	n, err := copyAhead(ctx, w, io.NewSectionReader(f, offset, size), func(done int64) { j.progress(offset+done, f.Size) })
	if err == nil && n != size {
		return f.Changed()
	}
	return err
}

// stream writes a whole file, or standard input, to w and returns its size.
func (j *job) stream(ctx context.Context, w io.Writer, path string) (int64, error) {
	if j.isStdin(path) {
		return copyAhead(ctx, w, j.req.Stdin, func(int64) {})
	}
	f, err := stablefile.Open(path)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	// Reading one byte past the size catches a file that holds more than it says, as those in /proc do.
	n, err := copyAhead(ctx, w, io.NewSectionReader(f, 0, f.Size+1), func(done int64) { j.progress(done, f.Size) })
	if err != nil {
		return 0, err
	}
	if n != f.Size {
		return 0, f.Changed()
	}
	return n, f.Check()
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
