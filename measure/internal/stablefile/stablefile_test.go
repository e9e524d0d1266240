package stablefile

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/measure/internal/multisha"
)

var longAgo = time.Unix(1e9, 0)

func create(t *testing.T, size int) (*File, []byte) {
	t.Helper()
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	path := filepath.Join(t.TempDir(), "file")
	if err := errors.Join(os.WriteFile(path, data, 0o644), os.Chtimes(path, longAgo, longAgo)); err != nil {
		t.Fatal(err)
	}
	f, err := Stat(path)
	if err != nil {
		t.Fatal(err)
	}
	return &f, data
}

// bothWays runs a test with mapping and, as on a large machine, with reading.
func bothWays(t *testing.T, test func(*testing.T)) {
	for name, cores := range map[string]int{"map": 1, "read": maxMappingWorkers + 1} {
		t.Run(name, func(t *testing.T) {
			defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(cores))
			test(t)
		})
	}
}

func TestScanGivesTheRange(t *testing.T) {
	bothWays(t, func(t *testing.T) {
		f, data := create(t, Window+1234)
		const block = 4 * readSize
		s := Scanner{BlockSize: block}
		for _, r := range [][2]int{{0, 0}, {0, 1}, {0, Window}, {Window, 1234}, {block, Window - block + 1234}, {7, block + 1}} {
			var got []byte
			err := s.Scan(f, int64(r[0]), r[1], func(piece []byte) {
				if len(got)%block != 0 {
					t.Errorf("%v: a piece follows a short one", r)
				}
				got = append(got, piece...)
			})
			if err != nil || !bytes.Equal(got, data[r[0]:][:r[1]]) {
				t.Errorf("%v: wrong bytes, or %v", r, err)
			}
		}
	})
}

var changes = map[string]func(path string) error{
	"cut":     func(path string) error { return os.Truncate(path, 100) },
	"grown":   func(path string) error { return os.Truncate(path, 2*Window) },
	"removed": os.Remove,
	"rewritten with its old time": func(path string) error {
		time.Sleep(20 * time.Millisecond) // a tick of the clock that stamps files
		return errors.Join(os.WriteFile(path, make([]byte, Window), 0o644), os.Chtimes(path, longAgo, longAgo))
	},
	"replaced by a FIFO": func(path string) error { return errors.Join(os.Remove(path), syscall.Mkfifo(path, 0o644)) },
}

func TestChangeBeforeTheRead(t *testing.T) {
	for name, change := range changes {
		f, _ := create(t, Window)
		if err := change(f.Path); err != nil {
			t.Fatal(err)
		}
		if err := f.ReadAt(make([]byte, 10), 0); !errors.Is(err, ErrChanged) {
			t.Errorf("%s: got %v", name, err)
		}
		if err := new(Scanner).Scan(f, 0, Window, func([]byte) {}); !errors.Is(err, ErrChanged) {
			t.Errorf("%s: a scan got %v", name, err)
		}
	}
}

// A file cut while it is mapped raises SIGBUS inside the assembly kernel.
func TestChangeDuringTheScan(t *testing.T) {
	bothWays(t, func(t *testing.T) {
		for _, name := range []string{"cut", "grown", "rewritten with its old time"} {
			f, _ := create(t, Window)
			err := new(Scanner).Scan(f, 0, Window, func(piece []byte) {
				if err := changes[name](f.Path); err != nil {
					t.Fatal(err)
				}
				multisha.New(4096, nil, nil).AppendSums(nil, piece)
			})
			if !errors.Is(err, ErrChanged) {
				t.Errorf("%s: got %v", name, err)
			}
		}
	})
}

func TestPeek(t *testing.T) {
	buf := make([]byte, 100)
	for _, size := range []int{0, 1, 99, 100, 5000} {
		created, data := create(t, size)
		f, err := Peek(created.Path, buf)
		if err != nil || f != *created || size < len(buf) && !bytes.Equal(buf[:size], data) {
			t.Errorf("%d bytes: got %+v, %v", size, f, err)
		}
	}
	for _, name := range []string{"removed", "replaced by a FIFO"} {
		f, _ := create(t, 1)
		if err := changes[name](f.Path); err != nil {
			t.Fatal(err)
		}
		if _, err := Peek(f.Path, buf); !errors.Is(err, ErrChanged) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// A file just written is read twice, so only an old one takes the short way.
func TestPeekAtAnOldFile(t *testing.T) {
	path := filepath.Join(testkit.Root(), "LICENSE")
	want, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	buf := make([]byte, len(want)+1)
	if f, err := Peek(path, buf); err != nil || !bytes.Equal(buf[:f.Size], want) {
		t.Errorf("got %+v, %v", f, err)
	}
}
