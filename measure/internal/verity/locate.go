package verity

import (
	"bytes"
	"context"
	"errors"

	"github.com/rvctl/rvctl/measure/internal/stablefile"
)

var errOtherTree = errors.New("the tree does not have that root hash")

// ChangedBlocks calls changed, in order, with each data block of an image that departs from the
// stored tree. It fails unless every block of that tree leads to root under the parameters p.
func (d *HashDevice) ChangedBlocks(ctx context.Context, image *stablefile.File, p Params, root []byte, changed func(block int64)) error {
	levels := p.Levels()
	if len(levels) == 0 {
		return errOtherTree // an image of one block has none
	}
	t := newTree(p)
	blockSize, fanout := int64(t.blockSize), int64(t.fanout)
	// The top level is stored first.
	starts, next := make([]int64, len(levels)), d.top()
	for level := len(levels) - 1; level >= 0; level-- {
		starts[level], next = next, next+levels[level]*blockSize
	}

	data := newLeafHasher(p)
	var walk func(level int, index int64, want []byte) error
	walk = func(level int, index int64, want []byte) error {
		block := make([]byte, blockSize)
		if err := errors.Join(ctx.Err(), d.file.ReadAt(block, starts[level]+index*blockSize)); err != nil {
			return err
		}
		if !bytes.Equal(t.hash(nil, block), want) {
			return errOtherTree
		}
		below := p.DataBlocks
		if level > 0 {
			below = levels[level-1]
		}
		for child := index * fanout; child < min(below, (index+1)*fanout); child++ {
			stored := block[child%fanout*int64(t.slotSize):][:t.digestSize]
			if level > 0 {
				if err := walk(level-1, child, stored); err != nil {
					return err
				}
				continue
			}
			start := child * int64(p.DataBlockSize)
			got, err := data.leaves(image, span{Start: start, End: start + int64(p.DataBlockSize)})
			if err != nil {
				return err
			}
			if !bytes.Equal(got, stored) {
				changed(child)
			}
		}
		return nil
	}
	return walk(len(levels)-1, 0, root)
}
