package trustee

import (
	"encoding/base64"
	"encoding/hex"
)

// Digest reads size bytes in hex or base64, and returns nil for any other text.
func Digest(text string, size int) []byte {
	// Hex goes first, because 32 bytes in hex also read as 48 bytes in base64.
	digest, err := hex.DecodeString(text)
	if err != nil {
		digest, err = base64.StdEncoding.DecodeString(text)
	}
	if err != nil || len(digest) != size {
		return nil
	}
	return digest
}
