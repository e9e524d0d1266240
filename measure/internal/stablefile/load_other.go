//go:build !linux

package stablefile

// load leaves it to the system to read the pages when they are touched.
func load([]byte) {}
