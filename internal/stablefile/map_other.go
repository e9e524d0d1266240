//go:build !linux

package stablefile

import "errors"

// mapWindow declines: mapping pays only where one call makes all the pages present.
func mapWindow(int, int64, int) ([]byte, error) { return nil, errors.ErrUnsupported }
