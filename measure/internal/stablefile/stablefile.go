// Package stablefile reads a file in pieces, from any goroutine, and fails unless every piece
// comes from the same, unchanged file. A digest of bytes that never existed together is worthless.
package stablefile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rvctl/rvctl/internal/input"
)

// ErrChanged says that a file was written to or replaced after Stat.
var ErrChanged = errors.New("changed while it was read; measure it again when nothing writes to it")

// A File is a regular file or block device as it was at one moment. It holds no descriptor,
// so there can be any number of them.
type File struct {
	Path   string
	Size   int64
	stamp  stamp
	sparse bool
}

// A stamp differs after any write. The change time is in it because programs can set the other one back.
type stamp struct {
	inode             uint64
	size              int64
	modified, changed int64
}

func fileOf(path string, st *unix.Stat_t) File {
	return File{path, st.Size, stamp{st.Ino, st.Size, st.Mtim.Nano(), st.Ctim.Nano()}, st.Blocks*512 < st.Size}
}

// Stat notes the state of the file at path, following symbolic links.
func Stat(path string) (File, error) {
	var st unix.Stat_t
	if err := uninterrupted(func() error { return unix.Stat(path, &st) }); err != nil {
		return File{}, input.FileError(path, err)
	}
	f := fileOf(path, &st)
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		return f, nil
	case unix.S_IFBLK:
		var err error
		f.Size, err = deviceSize(path)
		return f, err
	case unix.S_IFDIR:
		return File{}, fmt.Errorf("%s is a folder, not a file; the kind for folders is model-dir", path)
	default:
		return File{}, fmt.Errorf("%s is a pipe or device, not a file; save its content to a file first", path)
	}
}

func deviceSize(path string) (int64, error) {
	device, err := os.Open(path)
	if err != nil {
		return 0, input.FileError(path, err)
	}
	defer func() { _ = device.Close() }()
	size, err := device.Seek(0, io.SeekEnd)
	if err == nil && size == 0 {
		err = fmt.Errorf("%s is a device of unknown size; copy it to a file first", path)
	}
	return size, err
}

// Same reports whether f and other are one file in one state.
func (f *File) Same(other *File) bool { return f.stamp == other.stamp }

// ReadAt fills buf from offset on. The range must lie within the file.
func (f *File) ReadAt(buf []byte, offset int64) error {
	return f.withDescriptor(func(fd int) error { return readFull(fd, buf, offset) })
}

// settled is an age beyond the coarsest time stamps and the clock skew of a sane file server.
const settled = 3 * time.Second

// Peek is Stat for a regular file, and reads it too if it is smaller than buf. With many
// small files the system calls are most of the work, and this takes the fewest.
func Peek(path string, buf []byte) (File, error) {
	f := File{Path: path}
	fd, err := f.open()
	if err != nil {
		return f, err
	}
	defer func() { _ = unix.Close(fd) }()

	longAgo := time.Now().Add(-settled).UnixNano()
	n, readErr := unix.Pread(fd, buf, 0)
	var st unix.Stat_t
	if err := uninterrupted(func() error { return unix.Fstat(fd, &st) }); err != nil {
		return f, input.FileError(path, err)
	}
	switch f = fileOf(path, &st); {
	case st.Mode&unix.S_IFMT != unix.S_IFREG, int64(n) > f.Size:
		return f, f.changed()
	case f.Size >= int64(len(buf)):
		return f, nil
	case readErr == nil && int64(n) == f.Size && max(f.stamp.modified, f.stamp.changed) < longAgo:
		return f, nil // a write during the read would have left a newer time
	default:
		return f, f.check(fd, readFull(fd, buf[:f.Size], 0))
	}
}

// open goes around package os, whose further system calls cost more than hashing a small file.
func (f *File) open() (fd int, err error) {
	err = uninterrupted(func() (err error) {
		// O_NONBLOCK: a FIFO put in the file's place would wait for a writer.
		fd, err = unix.Open(f.Path, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		return err
	})
	if errors.Is(err, unix.ENOENT) {
		return fd, f.changed()
	}
	return fd, input.FileError(f.Path, err)
}

func (f *File) withDescriptor(read func(fd int) error) error {
	fd, err := f.open()
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	return f.check(fd, read(fd))
}

// check ends a read. A change explains any failure of it, so that comes first.
func (f *File) check(fd int, readErr error) error {
	var st unix.Stat_t
	if err := uninterrupted(func() error { return unix.Fstat(fd, &st) }); err != nil {
		return input.FileError(f.Path, err)
	}
	if fileOf(f.Path, &st).stamp != f.stamp || errors.Is(readErr, io.ErrUnexpectedEOF) {
		return f.changed()
	}
	return input.FileError(f.Path, readErr)
}

func (f *File) changed() error { return fmt.Errorf("%s %w", f.Path, ErrChanged) }

func readFull(fd int, buf []byte, offset int64) error {
	for len(buf) > 0 {
		n, err := unix.Pread(fd, buf, offset)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return err
		case n == 0:
			return io.ErrUnexpectedEOF
		default:
			buf, offset = buf[n:], offset+int64(n)
		}
	}
	return nil
}

// uninterrupted repeats a system call that a signal cut short, as happens on FUSE and network mounts.
func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
