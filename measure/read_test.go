package measure_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"
	"time"

	"github.com/rvctl/rvctl/measure"
)

func TestBinaryAcrossBufferSizes(t *testing.T) {
	for _, size := range []int{0, 1, 256<<10 - 1, 256 << 10, 256<<10 + 1, 3<<20 + 7} {
		data := make([]byte, size)
		for i := range data {
			data[i] = byte(i % 251)
		}
		want := fmt.Sprintf("%x", sha256.Sum256(data))
		wantDigests(t, measure.Request{Kind: "binary", Path: fileWith(t, data)}, want)

		piped := measure.Request{Kind: "binary", Path: "-", Stdin: iotest.HalfReader(iotest.DataErrReader(bytes.NewReader(data)))}
		if got := measured(t, piped).Values[0].Digest; got != want {
			t.Errorf("%d bytes on standard input: got %s, want %s", size, got, want)
		}
	}
}

func TestEveryKindRefusesAFIFO(t *testing.T) {
	path := filepath.Join(t.TempDir(), "fifo")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, line := range []string{"binary", "uki", "pcr11", "snp --mode sev", "mrtd", "rtmr", "initdata", "policy", "pcrs", "oci-image"} {
		req := command(line)
		req.Path = path
		wantBadInput(t, req, "is a pipe or device")
	}
}

func TestFileThatChangesWhileRead(t *testing.T) {
	uki := contentOf(t, guestData, "uki.efi")
	for name, edited := range map[string][]byte{
		"grows":     append(bytes.Clone(uki), 0),
		"shrinks":   uki[:len(uki)-1],
		"same size": append(bytes.Clone(uki[:len(uki)-1]), 1),
	} {
		for _, kind := range []string{"binary", "uki", "pcr11"} {
			t.Run(kind+" "+name, func(t *testing.T) {
				path := fileWith(t, uki)
				// An old time keeps the edit from falling into the same tick of the clock.
				if err := os.Chtimes(path, time.Time{}, time.Unix(0, 0)); err != nil {
					t.Fatal(err)
				}
				edit := func(_, _ int64) {
					if err := os.WriteFile(path, edited, 0o600); err != nil {
						t.Error(err)
					}
				}
				wantBadInput(t, measure.Request{Kind: kind, Path: path, Progress: edit}, "changed while it was read")
			})
		}
	}
}

func TestInterruptEndsAHugeFile(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	req := measure.Request{Kind: "binary", Path: sparseFile(t, 1<<40), Progress: func(_, _ int64) { cancel() }}
	if _, err := measure.Measure(ctx, req); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestInterruptEndsASilentPipe(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	r, w := io.Pipe()
	defer func() { _ = w.Close() }()
	go func() {
		_, _ = io.Copy(w, strings.NewReader("more to come"))
		cancel()
	}()
	if _, err := measure.Measure(ctx, measure.Request{Kind: "binary", Path: "-", Stdin: r}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestWholeFileKindsAreBounded(t *testing.T) {
	wantBadInput(t, measure.Request{Kind: "pcrs", Path: sparseFile(t, 1<<40)}, "larger than the limit of 32 MiB")
}

func sparseFile(t *testing.T, size int64) string {
	t.Helper()
	path := fileWith(t, nil)
	if err := os.Truncate(path, size); err != nil {
		t.Fatal(err)
	}
	return path
}
