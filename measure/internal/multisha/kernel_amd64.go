//go:build !purego

package multisha

import "golang.org/x/sys/cpu"

//go:generate go run -C gen . -out ../compress_amd64.s -stubs ../compress_amd64.go -pkg multisha

// supportedKernels lists what this processor can run, fastest first.
func supportedKernels() []*kernel {
	var kernels []*kernel
	if cpu.X86.HasAVX512F && cpu.X86.HasAVX512BW {
		kernels = append(kernels, &kernel{"AVX-512, 16 lanes", 16, compressAVX512})
	}
	if cpu.X86.HasSSSE3 && cpu.X86.HasSSE41 && hasSHA() {
		kernels = append(kernels, &kernel{"SHA-NI, 2 lanes", 2, compressSHANI})
	}
	return kernels
}

// hasSHA asks the processor itself, because x/sys/cpu does not report the SHA extensions on x86.
func hasSHA() bool {
	const featureLeaf, shaBit = 7, 1 << 29
	if highestLeaf, _ := cpuid(0); highestLeaf < featureLeaf {
		return false
	}
	_, features := cpuid(featureLeaf)
	return features&shaBit != 0
}
