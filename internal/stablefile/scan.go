package stablefile

import (
	"errors"
	"runtime/debug"

	"golang.org/x/sys/unix"

	"github.com/rvctl/rvctl/internal/parallel"
)

const (
	// Window is the most that one Scan should cover, since mapped pages count as resident memory.
	Window = 4 << 20
	// PieceSize divides every piece of a Scan but the last. It is the largest verity block.
	PieceSize = 512 << 10

	// With more workers than this, their windows would take too much memory, and each unmapping
	// would interrupt too many cores.
	maxMappingWorkers = 8
)

// A Scanner reads large ranges. Its zero value is ready, and it is not safe for concurrent use.
type Scanner struct{ buf []byte }

// Scan passes size bytes of f, from offset on, to use in one or more pieces, which use must not keep.
// After an error, whatever use computed is void.
func (s *Scanner) Scan(f *File, offset int64, size int, use func(piece []byte)) error {
	return f.withDescriptor(func(fd int) error {
		if size >= PieceSize && parallel.Workers() <= maxMappingWorkers {
			// Hashing straight from the page cache saves a copy that costs a third of the hashing.
			// Where mapping fails, as on some FUSE mounts, reading still works.
			if window, err := mapWindow(fd, offset, size); err == nil {
				return errors.Join(useMapped(window, use), unix.Munmap(window))
			}
		}
		if s.buf == nil {
			s.buf = make([]byte, PieceSize)
		}
		for done := 0; done < size; done += PieceSize {
			piece := s.buf[:min(PieceSize, size-done)]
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
	use(window)
	return nil
}
