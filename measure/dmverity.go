package measure

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/measure/internal/stablefile"
	"github.com/rvctl/rvctl/measure/internal/verity"
)

const noSalt = "-"

func dmVerityKind() Kind {
	return Kind{
		Name:    "dm-verity",
		Summary: "The dm-verity root hash of a disk image",
		Operand: "IMAGE",
		Example: "rvctl measure dm-verity rootfs.img --hash-device rootfs.verity",
		Flags: []Flag{
			{Name: "salt", Usage: "the salt in hex, or - for none"},
			{Name: "hash", Default: "sha256", Usage: "sha256 or sha384; sha512 and sha1 cannot be released"},
			{Name: "format", Default: "1", Usage: "1, or 0 for the original Chrome OS format"},
			{Name: "data-block-size", Default: "4096", Usage: "bytes in a block of the image"},
			{Name: "hash-block-size", Default: "4096", Usage: "bytes in a block of the tree"},
			{Name: "data-blocks", Usage: "how many blocks the tree covers (default all whole blocks)"},
			{Name: "hash-device", Type: Input, Usage: "take all of the above from the superblock in this file"},
			{Name: "hash-offset", Default: "0", Usage: "where the superblock starts in --hash-device, in bytes"},
			{Name: "partition", Usage: "the data partition of a GPT image, counted from 1 (default the one with a verity partition, if no flag is given)"},
		},
		run: measureDMVerity,
	}
}

func measureDMVerity(ctx context.Context, j *job) error {
	isDisk := isDiskImage(j.path())
	if j.given("partition") || isDisk && !givesVerityParams(j) {
		return measureVerityPartition(ctx, j)
	}
	params, device, err := verityParams(j)
	if err != nil {
		return err
	}
	if isDisk {
		j.warn("%s is a disk image, and this hashes it from its first byte; for a partition's root hash, give no flags or add --partition", j.path())
	}
	image, err := stablefile.Stat(j.path())
	if err != nil {
		return err
	}
	if device == nil && !j.given("data-blocks") {
		params.DataBlocks = image.Size / int64(params.DataBlockSize)
	}
	root, err := verity.RootHash(ctx, &image, params, j.progress)
	if err != nil {
		return err
	}

	// What follows the data is expected if it is the tree.
	treeFollows := device != nil && device.IsWithin(&image)
	if rest := image.Size - params.DataBlocks*int64(params.DataBlockSize); rest > 0 && !treeFollows {
		j.warn("the root hash does not cover the last %s of %s", printable.Count(rest, "byte"), image.Path)
	}
	if device != nil {
		if err := compareStoredTree(j, device, root); err != nil {
			return err
		}
	}
	j.locate = locateBlocks(&image, params)
	explainDMVerity(j, params, root)
	j.add("", params.Hash, root, verityFlags(params))
	return nil
}

// verityFlags are the flags that give the root hash from the image alone, so a verifier needs no
// hash device. The number of blocks must be among them: a level of the tree, taken as an image,
// has the same root hash.
func verityFlags(p verity.Params) map[string]string {
	salt := noSalt
	if len(p.Salt) > 0 {
		salt = hex.EncodeToString(p.Salt)
	}
	return map[string]string{
		"salt":            salt,
		"hash":            p.Hash,
		"format":          strconv.Itoa(p.Format),
		"data-block-size": strconv.Itoa(p.DataBlockSize),
		"hash-block-size": strconv.Itoa(p.HashBlockSize),
		"data-blocks":     strconv.FormatInt(p.DataBlocks, 10),
	}
}

// verityParams takes the parameters from the flags, or from the hash device that it then returns too.
func verityParams(j *job) (verity.Params, *verity.HashDevice, error) {
	if !j.given("hash-device") {
		params, err := verityParamsFromFlags(j)
		return params, nil, err
	}
	for _, f := range j.kind.Flags {
		if j.given(f.Name) && f.Name != "hash-device" && f.Name != "hash-offset" {
			return verity.Params{}, nil, fmt.Errorf("--%s comes from the superblock of --hash-device; give only one of the two", f.Name)
		}
	}
	offset, err := j.number("hash-offset", math.MaxInt64)
	if err != nil {
		return verity.Params{}, nil, err
	}
	device, err := verity.ReadHashDevice(j.inputPath("hash-device"), int64(offset))
	if err != nil {
		return verity.Params{}, nil, err
	}
	return device.Params, device, nil
}

func verityParamsFromFlags(j *job) (p verity.Params, err error) {
	if j.given("hash-offset") {
		return p, errors.New("--hash-offset needs --hash-device; if the tree is appended to the image, name the image there too")
	}
	if salt := j.text("salt"); salt != noSalt {
		if p.Salt, err = input.Hex(salt); err != nil {
			return p, fmt.Errorf("--salt: %w", err)
		}
		// veritysetup would draw a random one, and the value could never be computed again.
		if len(p.Salt) == 0 {
			return p, errors.New("the root hash depends on the salt: give --salt HEX, --salt - for none, or --hash-device FILE to read it from a superblock")
		}
	}
	if p.Hash, _, err = j.algorithm("hash"); err != nil {
		return p, err
	}
	number := func(name string, limit uint64) (n uint64) {
		if err == nil {
			n, err = j.number(name, limit)
		}
		return n
	}
	p.Format = int(number("format", 1))
	p.DataBlockSize = int(number("data-block-size", math.MaxInt32))
	p.HashBlockSize = int(number("hash-block-size", math.MaxInt32))
	if j.given("data-blocks") {
		p.DataBlocks = int64(number("data-blocks", math.MaxInt64))
	}
	if err != nil {
		return p, err
	}
	return p, p.Validate()
}

// compareStoredTree objects to a hash device with which the image would not open under root.
func compareStoredTree(j *job, device *verity.HashDevice, root []byte) error {
	stored, err := device.StoredRoot()
	if stored != nil && !bytes.Equal(stored, root) {
		j.object("the tree in %s has the root hash %x, so it was made for other data than %s now holds; run veritysetup format again",
			j.inputPath("hash-device"), stored, j.path())
	}
	return err
}

func explainDMVerity(j *job, p verity.Params, root []byte) {
	j.step("salt", p.Salt, "%s, format %d", printable.Count(len(p.Salt), "byte"), p.Format)
	j.step("data", nil, "%s of %d bytes", printable.Count(p.DataBlocks, "block"), p.DataBlockSize)
	for i, blocks := range p.Levels() {
		j.step(fmt.Sprintf("level %d", i), nil, "%s of %d bytes", printable.Count(blocks, "hash block"), p.HashBlockSize)
	}
	j.step("root hash", root, "salted %s of the top block", p.Hash)
}
