package multisha

import (
	"bytes"
	"sync"
)

// A kernel advances a fixed number of SHA-256 computations in step.
type kernel struct {
	name  string
	lanes int
	// compress feeds each lane a positive number of chunks. Those of lane i start at data + i×stride.
	compress func(s *state, data *byte, stride, chunks int)
}

// run is compress behind the bounds check that assembly lacks.
func (k *kernel) run(s *state, data []byte, stride, chunks int) {
	if chunks > 0 {
		_ = data[(k.lanes-1)*stride+chunks*chunkSize-1]
		k.compress(s, &data[0], stride, chunks)
	}
}

// fastest is the kernel in use, or nil.
var fastest = sync.OnceValue(func() *kernel { return firstSound(supportedKernels()) })

func firstSound(kernels []*kernel) *kernel {
	for _, k := range kernels {
		if k.passesSelfTest() {
			return k
		}
	}
	return nil
}

// passesSelfTest compares the kernel with crypto/sha256, with different data in every lane. It costs
// some microseconds, and keeps a faulty emulator, hypervisor or build from producing a wrong digest.
func (k *kernel) passesSelfTest() bool {
	const blockSize = 4 * chunkSize
	data := make([]byte, k.lanes*blockSize)
	for i := range data {
		data[i] = byte(i % 251)
	}
	for _, salt := range [][]byte{nil, data[:chunkSize+5]} {
		got := newHasher(k, blockSize, salt, nil).AppendSums(nil, data)
		want := newHasher(nil, blockSize, salt, nil).AppendSums(nil, data)
		if !bytes.Equal(got, want) {
			return false
		}
	}
	return true
}
