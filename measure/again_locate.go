package measure

import (
	"context"
	"encoding/hex"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/measure/internal/modeldir"
	"github.com/rvctl/rvctl/measure/internal/stablefile"
	"github.com/rvctl/rvctl/measure/internal/verity"
)

// A locator says where an artifact departs from the one with the signed digest, or why that is not
// known. It believes a file beside the artifact only if that file gives the signed digest.
type locator func(ctx context.Context, signed string) (text string, known bool)

func locateFiles(dir *modeldir.Result, scheme modeldir.Scheme) locator {
	return func(_ context.Context, signed string) (string, bool) {
		name := scheme.MetadataName()
		if listed := dir.Listed; listed != nil && strings.EqualFold(hex.EncodeToString(listed.RootHash[:]), signed) {
			return fmt.Sprintf("By its %s, which gives the signed value, these files differ: %s", name, listed.Differences), true
		}
		return fmt.Sprintf("Which files differ is not known: the release signs one hash of the whole folder, and no %s in it gives that hash. "+
			"Add the publisher's copy of that file, or compare `rvctl measure model-dir --explain` of both folders", name), false
	}
}

func locateBlocks(image *stablefile.File, p verity.Params) locator {
	return func(ctx context.Context, signed string) (string, bool) {
		const maxNamed = 5
		root, _ := hex.DecodeString(signed)
		beside := strings.TrimSuffix(image.Path, filepath.Ext(image.Path)) + ".verity"
		for _, place := range []struct {
			path   string
			offset int64
		}{{beside, 0}, {image.Path + ".verity", 0}, {image.Path, p.DataBlocks * int64(p.DataBlockSize)}} {
			device, err := verity.ReadHashDevice(place.path, place.offset)
			if err != nil {
				continue
			}
			var named []string
			count := 0
			err = device.ChangedBlocks(ctx, image, p, root, func(block int64) {
				if count++; count <= maxNamed {
					named = append(named, strconv.FormatInt(block, 10))
				}
			})
			if err != nil || count == 0 {
				continue
			}
			if count > maxNamed {
				named = append(named, "…")
			}
			return fmt.Sprintf("By the tree in %s, which gives the signed value, the image differs in %s of %d bytes, counted from 0: %s",
				place.path, printable.Count(count, "block"), p.DataBlockSize, strings.Join(named, ", ")), true
		}
		return fmt.Sprintf("Which blocks differ is not known: the release signs one hash of the whole image, and no tree in %s or after the data gives that hash", beside), false
	}
}
