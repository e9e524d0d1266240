//go:build !amd64 || purego

package multisha

func supportedKernels() []*kernel { return nil }
