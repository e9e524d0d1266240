package stablefile

import (
	"errors"
	"runtime/debug"

	"golang.org/x/sys/unix"

	"github.com/rvctl/rvctl/measure/internal/parallel"
)

const (
	// Window is the most that one Scan should cover, since mapped pages count as resident memory.
	Window = 4 << 20

	readSize  = 128 << 10 // stays in a core's cache between the copy and the hashing
	minMapped = 512 << 10 // below it, mapping costs more than it saves

	// With more workers than this, their windows would take too much memory, and each unmapping
	// would interrupt too many cores.
	maxMappingWorkers = 8
)

// A Scanner reads large ranges. Its zero value is ready, and it is not safe for concurrent use.
type Scanner struct {
	// BlockSize, if set, is a power of two that divides every piece but the last.
	BlockSize int
	buf       []byte
}

// Scan passes size bytes of f, from offset on, to use in one or more pieces, which use must not keep.
// After an error, whatever use computed is void.
func (s *Scanner) Scan(f *File, offset int64, size int, use func(piece []byte)) error {
	return f.withDescriptor(func(fd int) error {
		// Hashing straight from the page cache saves a copy. A sparse file is read, because mapping
		// a hole on tmpfs fills it. So is a file that cannot be mapped, as on some FUSE mounts.
		if size >= minMapped && !f.sparse && parallel.Workers() <= maxMappingWorkers {
			if window, err := unix.Mmap(fd, offset, size, unix.PROT_READ, unix.MAP_SHARED); err == nil {
				load(window)
				return errors.Join(useMapped(window, use), unix.Munmap(window))
			}
		}
		if s.buf == nil {
			s.buf = make([]byte, max(readSize, s.BlockSize))
		}
		for done := 0; done < size; done += len(s.buf) {
			piece := s.buf[:min(len(s.buf), size-done)]
			if err := readFull(fd, piece, offset+int64(done)); err != nil {
				return err
			}
			use(piece)
		}
		return nil
	})
}

// useMapped turns the SIGBUS of a file that shrank, or of a failing disk, into an error.
func useMapped(window []byte, use func([]byte)) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case interface{ Addr() uintptr }:
			err = unix.EIO
		default:
			panic(cause)
		}
	}()
	touch(window)
	use(window)
	return nil
}

// touch makes the pages present, without which prefetching them does nothing. Linux maps 64 KiB
// for each fault, and that measures cheaper than MAP_POPULATE.
//
//go:noinline
func touch(window []byte) (sum byte) {
	for i := 0; i < len(window); i += 64 << 10 {
		sum += window[i]
	}
	return sum
}
