package modeldir

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"

	"github.com/rvctl/rvctl/measure/internal/verity"
)

// Slots of the tables that metadata_write.go shows.
const (
	slotVersion, slotFiles, slotLabels = 0, 1, 2

	slotPath, slotDescriptor, slotLeaves, slotDigest = 0, 1, 2, 3

	slotFSVersion, slotAlgorithm, slotLogBlockSize, slotSize, slotRoot, slotSalt = 0, 1, 2, 3, 4, 5

	slotKey, slotValue = 0, 1
)

const maxLabels = 10_000

type label struct{ key, value string }

// metadataRoot returns the position of the Metadata table.
func metadataRoot(r *flatReader) int64 {
	root := r.follow(0)
	if version := r.scalar(root, slotVersion, wordSize, 1); version != 1 {
		r.fail(fmt.Errorf("it has version %d, but only 1 is known", version))
	}
	return root
}

// readMetadata returns the files that a metadata file lists. Like cryptpilot-verity open, it
// fails unless the leaves of each give its descriptor, and that gives its digest.
func readMetadata(ctx context.Context, src io.ReaderAt, size int64) ([]File, error) {
	r := newFlatReader(src, size)
	start, count := r.vector(metadataRoot(r), slotFiles, wordSize)
	if count > maxEntries {
		return nil, fmt.Errorf("it lists more than the limit of %d files", maxEntries)
	}
	var files []File
	tree, buf := verity.NewFileTree(), make([]byte, 4*pageSize)
	for i := int64(0); i < count && r.err == nil; i++ {
		info := r.follow(start + wordSize*i)
		leaves, leavesSize := r.vector(info, slotLeaves, 1)
		descriptor := r.table(info, slotDescriptor)
		f := File{Name: r.text(info, slotPath), Size: int64(r.scalar(descriptor, slotSize, 8, 0))}

		sound := hasDefaultParameters(r, descriptor) && f.Size >= 0 && leavesSize == verity.LeavesSize(f.Size)
		for done := int64(0); sound && done < leavesSize; done += int64(len(buf)) {
			piece := buf[:min(int64(len(buf)), leavesSize-done)]
			r.read(piece, leaves+done)
			tree.Add(piece)
			if ctx.Err() != nil {
				return nil, ctx.Err()
			}
		}
		sum := tree.Finish(f.Size)
		if !sound || r.text(descriptor, slotRoot) != string(sum.Root[:]) || r.text(info, slotDigest) != hex.EncodeToString(sum.Digest[:]) {
			r.fail(fmt.Errorf("its hash tree for %q is damaged", f.Name))
		}
		f.Digest = sum.Digest
		files = append(files, f)
		r.fail(ctx.Err())
	}
	if r.err != nil {
		return nil, r.err
	}
	return files, nil
}

func hasDefaultParameters(r *flatReader, descriptor int64) bool {
	return r.scalar(descriptor, slotFSVersion, 1, 0) == verity.FSVersion &&
		r.scalar(descriptor, slotAlgorithm, 1, 0) == verity.FSAlgorithm &&
		r.scalar(descriptor, slotLogBlockSize, 1, 0) == verity.FSLogBlockSize &&
		r.text(descriptor, slotSalt) == ""
}

func readLabels(src io.ReaderAt, size int64) ([]label, error) {
	r := newFlatReader(src, size)
	start, count := r.vector(metadataRoot(r), slotLabels, wordSize)
	if count > maxLabels {
		return nil, fmt.Errorf("it has more than the limit of %d labels", maxLabels)
	}
	var labels []label
	for i := range count {
		pair := r.follow(start + wordSize*i)
		labels = append(labels, label{r.text(pair, slotKey), r.text(pair, slotValue)})
	}
	if r.err != nil {
		return nil, r.err
	}
	return labels, nil
}
