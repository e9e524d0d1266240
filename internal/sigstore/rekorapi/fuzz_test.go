package rekorapi

import (
	"testing"

	"google.golang.org/protobuf/proto"
)

// FuzzParse checks that an entry loses nothing when it is written into a bundle.
func FuzzParse(f *testing.F) {
	const entry = `{"body":"eyJraW5kIjoiZHNzZSJ9","integratedTime":1,"logID":"ab","logIndex":2,"attestation":{"data":"e30="},"verification":` +
		`{"signedEntryTimestamp":"AA==","inclusionProof":{"checkpoint":"log\n3\n","hashes":["cd"],"logIndex":2,"rootHash":"ef","treeSize":3}}}`
	f.Add(entry)
	f.Add(`{"24296fb2":` + entry + `}`)
	f.Fuzz(func(t *testing.T, text string) {
		first, err := ParseV1([]byte(text))
		if err != nil {
			return
		}
		written, err := MarshalV1(first.Entry)
		if err != nil {
			t.Fatal(err)
		}
		if second, err := ParseV1(written); err != nil || !proto.Equal(first.Entry, second.Entry) {
			t.Errorf("%s does not read back: %v", written, err)
		}
	})
}
