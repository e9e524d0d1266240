package trustee

import (
	"crypto"
	_ "crypto/sha256" // for RuntimeHashes
	_ "crypto/sha512"
	"encoding/base64"
	"encoding/hex"
)

// RuntimeHashes are those with which a guest may bind structured runtime data, by their names.
var RuntimeHashes = map[string]crypto.Hash{"sha256": crypto.SHA256, "sha384": crypto.SHA384, "sha512": crypto.SHA512}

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
