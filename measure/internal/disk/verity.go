package disk

import (
	"context"
	"fmt"

	"github.com/rvctl/rvctl/measure/internal/verity"
)

// A Tree is the start of a verity partition.
type Tree struct {
	verity.Params
	Number int    // of the partition
	ID     GUID   // likewise
	Root   []byte // the digest of the stored top block; nil for the data of one block, which has no tree
}

// ReadTree reads the superblock and the top block that veritysetup format wrote to a partition.
func ReadTree(p Partition) (*Tree, error) {
	params, root, err := verity.ReadPartition(p.readFull)
	if err != nil {
		return nil, err
	}
	return &Tree{params, p.Number, p.ID, root}, nil
}

// RootHash returns the dm-verity root hash of the first blocks of a partition.
func RootHash(ctx context.Context, data Partition, p verity.Params, progress func(done, total int64)) ([]byte, error) {
	if present := data.Size() / int64(p.DataBlockSize); p.DataBlocks < 1 || p.DataBlocks > present {
		return nil, fmt.Errorf("partition %d holds %d data blocks of %d bytes, so a tree cannot cover %d", data.Number, present, p.DataBlockSize, p.DataBlocks)
	}
	return verity.PartitionRootHash(ctx, data.readFull, p, progress)
}

func (p Partition) readFull(buf []byte, offset int64) error { return readFull(p, buf, offset) }
