package measure

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/measure/internal/disk"
	"github.com/rvctl/rvctl/measure/internal/verity"
)

// A verityVolume is a data partition with its parameters.
type verityVolume struct {
	data   disk.Partition
	params verity.Params
	tree   *disk.Tree // nil if the parameters come from flags
}

// measureVerityPartition gives the root hash of one partition of a GPT image.
func measureVerityPartition(ctx context.Context, j *job) error {
	if j.given("hash-device") {
		return errors.New("--partition takes its tree from the same image; leave out --hash-device")
	}
	var number uint64
	var params verity.Params
	var err error
	if j.given("partition") {
		if number, err = j.number("partition", math.MaxUint16); err != nil {
			return err
		}
	}
	if givesVerityParams(j) {
		if params, err = verityParamsFromFlags(j); err != nil {
			return err
		}
	}
	image, err := openDisk(j.path())
	if err != nil {
		return err
	}
	defer image.file.Close()
	v, err := chooseVolume(j, image.Disk, int(number), params)
	if err != nil {
		return image.finish(err)
	}
	root, err := disk.RootHash(ctx, v.data, v.params, j.progress)
	if err := image.finish(err); err != nil {
		return err
	}

	if rest := v.data.Size() - v.params.DataBlocks*int64(v.params.DataBlockSize); rest > 0 {
		j.warn("the root hash does not cover the last %s of partition %d of %s", printable.Count(rest, "byte"), v.data.Number, j.path())
	}
	if v.tree != nil && v.tree.Root != nil && !bytes.Equal(v.tree.Root, root) {
		j.object("the tree in partition %d of %s has the root hash %x, so it was made for other data than partition %d now holds; build the image again",
			v.tree.Number, j.path(), v.tree.Root, v.data.Number)
	}
	j.step("partition", nil, "%d of a %s image", v.data.Number, image.Format)
	explainDMVerity(j, v.params, root)
	parameters := verityFlags(v.params)
	parameters["partition"] = strconv.Itoa(v.data.Number)
	j.add("", v.params.Hash, root, parameters)
	return nil
}

// givesVerityParams reports whether any flag but --partition is given.
func givesVerityParams(j *job) bool {
	return slices.ContainsFunc(j.kind.Flags, func(f Flag) bool { return f.Name != "partition" && j.given(f.Name) })
}

func chooseVolume(j *job, d *disk.Disk, number int, fromFlags verity.Params) (verityVolume, error) {
	i := slices.IndexFunc(d.Partitions, func(p disk.Partition) bool { return p.Number == number })
	if j.given("partition") && i < 0 {
		return verityVolume{}, fmt.Errorf("has no partition %d; sfdisk --list shows them", number)
	}
	if givesVerityParams(j) {
		if !j.given("data-blocks") {
			fromFlags.DataBlocks = d.Partitions[i].Size() / int64(fromFlags.DataBlockSize)
		}
		return verityVolume{data: d.Partitions[i], params: fromFlags}, nil
	}

	volumes, unread := verityVolumes(d)
	var numbers []string
	volumes = slices.DeleteFunc(volumes, func(v verityVolume) bool { return i >= 0 && v.data.Number != number })
	for _, v := range volumes {
		numbers = append(numbers, strconv.Itoa(v.data.Number))
	}
	switch {
	case len(volumes) == 1 && i < 0 && volumes[0].data.Type == disk.TypeUsr && len(d.OfType(disk.TypeRootVerity)) > 0:
		return verityVolume{}, fmt.Errorf("has a root verity partition whose tree or data cannot be found; if you mean the tree of /usr, give --partition %d", volumes[0].data.Number)
	case len(volumes) == 1:
		return volumes[0], nil
	case len(volumes) > 1:
		return verityVolume{}, fmt.Errorf("has verity trees for the partitions %s; choose one with --partition", printable.SomeOf(numbers))
	case unread != nil:
		return verityVolume{}, unread
	default:
		return verityVolume{}, errors.New("has no verity partition whose data is marked by its GUID or type; give --partition N and --salt, or --salt alone to hash the whole file")
	}
}

// verityVolumes pairs each tree with its data. It passes over a partition without a
// tree, such as the empty slot for an update, and returns the last such error too.
func verityVolumes(d *disk.Disk) (volumes []verityVolume, unread error) {
	for _, role := range verityRoles {
		for _, p := range d.OfType(role.tree) {
			tree, err := disk.ReadTree(p)
			if err != nil {
				unread = fmt.Errorf("partition %d: %w", p.Number, err)
			} else if data, ok := role.dataOf(d, tree); ok {
				volumes = append(volumes, verityVolume{data, tree.Params, tree})
			}
		}
	}
	return volumes, unread
}
