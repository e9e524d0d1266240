package stablefile

import (
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/rvctl/rvctl/internal/input"
)

// A Handle is an open file for one reader, who asks afterwards whether it changed.
type Handle struct {
	io.ReaderAt
	Path string
	Size int64

	file *os.File
	then File
}

// Open opens a regular file or a block device. It also takes /dev/null, the
// customary way to name an empty kernel or initrd.
func Open(path string) (_ *Handle, err error) {
	then := File{Path: path}
	if path != os.DevNull {
		if then, err = Stat(path); err != nil {
			return nil, err
		}
	}
	// O_NONBLOCK: a FIFO put in the file's place would wait for a writer.
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, input.FileError(path, err)
	}
	return &Handle{file, path, then.Size, file, then}, nil
}

// Check fails if the file was written to or replaced since it was opened. Call it after the last read.
func (h *Handle) Check() error {
	if h.Path == os.DevNull {
		return nil
	}
	return h.then.check(int(h.file.Fd()), nil)
}

// Changed returns the error for a file that turned out to have another size.
func (h *Handle) Changed() error { return h.then.changed() }

// Close has no error, which would mean nothing for a file that was only read.
func (h *Handle) Close() { _ = h.file.Close() }
