package multisha

import (
	"bytes"
	"crypto/sha256"
	"encoding"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// modelKernel is a kernel of any width made of crypto/sha256, so that every processor tests the
// lane scheduling at 16 lanes. It sets and reads the chaining words through the marshalled state.
func modelKernel(lanes int) *kernel {
	const wordsAt = len("sha\x03")
	compress := func(s *state, data *byte, stride, chunks int) {
		all := unsafe.Slice(data, (lanes-1)*stride+chunks*chunkSize)
		for lane := range lanes {
			h := sha256.New()
			saved, _ := h.(encoding.BinaryMarshaler).MarshalBinary()
			for word := range s {
				binary.BigEndian.PutUint32(saved[wordsAt+4*word:], s[word][lane])
			}
			_ = h.(encoding.BinaryUnmarshaler).UnmarshalBinary(saved)
			h.Write(all[lane*stride:][:chunks*chunkSize])
			saved, _ = h.(encoding.BinaryMarshaler).MarshalBinary()
			for word := range s {
				s[word][lane] = binary.BigEndian.Uint32(saved[wordsAt+4*word:])
			}
		}
	}
	return &kernel{fmt.Sprintf("model, %d lanes", lanes), lanes, compress}
}

func forEachKernel(t *testing.T, test func(*testing.T, *kernel)) {
	t.Run("none", func(t *testing.T) { test(t, nil) })
	for _, k := range append(supportedKernels(), modelKernel(3), modelKernel(maxLanes)) {
		t.Run(k.name, func(t *testing.T) { test(t, k) })
	}
}

func seeded(seed byte) (*rand.Rand, func(n int) []byte) {
	source := rand.NewChaCha8([32]byte{seed})
	return rand.New(source), func(n int) []byte {
		b := make([]byte, n)
		_, _ = source.Read(b)
		return b
	}
}

func check(t *testing.T, h *Hasher, data []byte) {
	t.Helper()
	want := []byte("kept")
	for block := range slices.Chunk(data, h.blockSize) {
		sum := sha256.Sum256(slices.Concat(h.prefix, block, h.suffix))
		want = append(want, sum[:]...)
	}
	if got := h.AppendSums([]byte("kept"), data); !bytes.Equal(got, want) {
		t.Fatalf("%d blocks of %d bytes, prefix %d, suffix %d:\n got %x\nwant %x",
			len(data)/h.blockSize, h.blockSize, len(h.prefix), len(h.suffix), got, want)
	}
}

func TestEverySaltLength(t *testing.T) {
	forEachKernel(t, func(t *testing.T, k *kernel) {
		_, random := seeded(1)
		data := random((maxLanes + 1) * 512)
		for n := range 257 {
			check(t, newHasher(k, 512, random(n), nil), data)
			check(t, newHasher(k, 512, nil, random(n)), data)
		}
	})
}

func TestEveryBlockCount(t *testing.T) {
	forEachKernel(t, func(t *testing.T, k *kernel) {
		_, random := seeded(2)
		for _, salt := range []int{0, 32} {
			h := newHasher(k, 4096, random(salt), nil)
			for blocks := range 2*maxLanes + 2 {
				check(t, h, random(blocks*4096))
			}
		}
	})
}

func TestRandomShapes(t *testing.T) {
	forEachKernel(t, func(t *testing.T, k *kernel) {
		r, random := seeded(3)
		for range 500 {
			size, misalign := 1+r.IntN(700), r.IntN(64)
			h := newHasher(k, size, random(r.IntN(200)), random(r.IntN(200)))
			check(t, h, random(misalign + size*r.IntN(3*maxLanes))[misalign:])
		}
		check(t, newHasher(k, 512<<10, random(32), nil), random(maxLanes*512<<10))
	})
}

// Files are hashed where they are mapped, so one byte too many would fault.
func TestReadsNothingOutsideTheData(t *testing.T) {
	page := os.Getpagesize()
	size := maxLanes * page
	area, err := unix.Mmap(-1, 0, page+size+page, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Munmap(area) })
	data := area[page : page+size]
	if err := unix.Mprotect(data, unix.PROT_READ|unix.PROT_WRITE); err != nil {
		t.Fatal(err)
	}
	_, random := seeded(4)
	copy(data, random(size))
	forEachKernel(t, func(t *testing.T, k *kernel) {
		for _, salt := range []int{0, 1, 63} {
			check(t, newHasher(k, page, random(salt), nil), data)
		}
	})
}

func TestFaultyKernelIsPassedOver(t *testing.T) {
	sound := modelKernel(maxLanes)
	for lane := range maxLanes {
		faulty := &kernel{"faulty", maxLanes, func(s *state, data *byte, stride, chunks int) {
			sound.compress(s, data, stride, chunks)
			s[7][lane] = s[7][(lane+1)%maxLanes]
		}}
		if got := firstSound([]*kernel{faulty, sound}); got != sound {
			t.Errorf("fault in lane %d: chose %v", lane, got)
		}
		if got := firstSound([]*kernel{faulty}); got != nil {
			t.Errorf("fault in lane %d: chose %v over crypto/sha256", lane, got)
		}
	}
}

// The self-test must not hide a broken kernel from us. RVCTL_TEST_KERNEL makes sure that a run
// meant for one kernel, as under an emulator, really has it.
func TestFastestKernelIsChosen(t *testing.T) {
	t.Log("kernel:", kernelName())
	if kernels := supportedKernels(); len(kernels) > 0 && kernelName() != kernels[0].name {
		t.Errorf("%s failed its self-test", kernels[0].name)
	}
	if want := os.Getenv("RVCTL_TEST_KERNEL"); !strings.HasPrefix(kernelName(), want) {
		t.Errorf("the kernel is %s, want %s", kernelName(), want)
	}
}

func BenchmarkKernels(b *testing.B) {
	_, random := seeded(5)
	data := random(64 * 4096)
	for _, k := range append(supportedKernels(), nil) {
		name := "crypto-sha256"
		if k != nil {
			name = k.name
		}
		for _, salt := range []int{0, 32} {
			b.Run(fmt.Sprintf("%s/salt=%d", name, salt), func(b *testing.B) {
				h := newHasher(k, 4096, random(salt), nil)
				b.SetBytes(int64(len(data)))
				var sums []byte
				for b.Loop() {
					sums = h.AppendSums(sums[:0], data)
				}
			})
		}
	}
}

// kernelName names the implementation that this processor uses.
func kernelName() string {
	if k := fastest(); k != nil {
		return k.name
	}
	return "crypto/sha256"
}
