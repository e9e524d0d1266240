package stablefile

import "golang.org/x/sys/unix"

// mapWindow maps a range with all its pages present: a fault for each would cost more than
// copying, and the kernels' prefetches do nothing on absent pages.
func mapWindow(fd int, offset int64, size int) ([]byte, error) {
	return unix.Mmap(fd, offset, size, unix.PROT_READ, unix.MAP_SHARED|unix.MAP_POPULATE)
}
