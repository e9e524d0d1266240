// Package rekorapi reads and writes what Rekor servers send: the origin of any
// checkpoint, and the entries and index of Rekor v1. It checks no signature or
// proof, so what it returns is the server's word. Package rekor does the checking.
package rekorapi

import (
	"strconv"
	"strings"

	rekorpb "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"
)

// Origin returns a checkpoint's first line, which names its tree.
func Origin(checkpoint string) string {
	origin, _, _ := strings.Cut(checkpoint, "\n")
	return origin
}

// OriginOf returns the [Origin] of the checkpoint that came with an entry.
func OriginOf(entry *rekorpb.TransparencyLogEntry) string {
	return Origin(entry.GetInclusionProof().GetCheckpoint().GetEnvelope())
}

// Checkpoints returns the text of the checkpoint that came with each entry.
func Checkpoints(entries []*rekorpb.TransparencyLogEntry) (texts []string) {
	for _, entry := range entries {
		texts = append(texts, entry.GetInclusionProof().GetCheckpoint().GetEnvelope())
	}
	return texts
}

// SplitV1 reads the origin of a Rekor v1 tree, "HOST - TREE". Any other origin is all host.
func SplitV1(origin string) (host string, tree uint64, ok bool) {
	host, number, _ := strings.Cut(origin, " - ")
	tree, err := strconv.ParseUint(number, 10, 63)
	return host, tree, err == nil
}
