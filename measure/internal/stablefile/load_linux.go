package stablefile

import (
	"os"

	"golang.org/x/sys/unix"
)

// hugePage is the size of one where pages have 4 KiB.
const hugePage = 2 << 20

// load waits until a mapped window is in the page cache. It is only advice, so it has no error:
// a kernel that does not take it reads the pages when they are touched, and reports a failure then.
func load(window []byte) {
	// A fault now reads whole huge pages, which takes fewer requests and much less of the
	// processor. MADV_WILLNEED reads into small pages, and measures slower than no advice.
	_ = unix.Madvise(window, unix.MADV_HUGEPAGE)

	// A goroutine that waits in a page fault keeps its core from the others, but one that waits in
	// a system call does not. One page stands for its huge page: to ask for all slows a cached file.
	for i := 0; i < len(window); i += hugePage {
		_ = unix.Madvise(window[i:min(i+os.Getpagesize(), len(window))], unix.MADV_POPULATE_READ)
	}
}
