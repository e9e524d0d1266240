package measure

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/measure/internal/disk"
	"github.com/rvctl/rvctl/measure/internal/efiboot"
)

// A verityRole is a file system that systemd opens under a root hash from the command line.
type verityRole struct {
	name, option string
	data, tree   disk.GUID
	devices      string // with data or hash after it, the options that name the partitions
}

var verityRoles = []verityRole{
	{"root", "roothash", disk.TypeRoot, disk.TypeRootVerity, "systemd.verity_root_"},
	{"/usr", "usrhash", disk.TypeUsr, disk.TypeUsrVerity, "systemd.verity_usr_"},
}

// dataOf returns the partition that a tree was made for. systemd-repart gives it the first
// half of the root hash as its GUID; failing that, it must be the only one of its type.
func (r verityRole) dataOf(d *disk.Disk, tree *disk.Tree) (_ disk.Partition, ok bool) {
	for _, p := range d.Partitions {
		if strings.HasPrefix(hex.EncodeToString(tree.Root), guidDigits(p.ID)) {
			return p, true
		}
	}
	if candidates := d.OfType(r.data); len(candidates) == 1 {
		return candidates[0], true
	}
	return disk.Partition{}, false
}

func guidDigits(id disk.GUID) string { return strings.ReplaceAll(string(id), "-", "") }

// checkRootHashes objects to an image whose guest would have these PCRs and then fail to open its file system.
func (d *diskJob) checkRootHashes(ctx context.Context) error {
	covered := false
	for _, role := range verityRoles {
		text, ok := efiboot.Option(d.boot.CommandLine, role.option)
		if !ok {
			continue
		}
		covered = true
		if err := d.checkRootHash(ctx, role, text); err != nil {
			return err
		}
		if !d.covers(role.option, text) {
			d.warn("none of these PCRs covers %s=, and so the %s file system; add 9 or 12 to --register", role.option, role.name)
		}
	}
	enabled, _ := efiboot.Option(d.boot.CommandLine, "systemd.verity")
	if covered && slices.Contains([]string{"0", "no", "n", "false", "f", "off"}, strings.ToLower(enabled)) {
		d.warn("systemd.verity=%s turns the root hash off, so these PCRs do not cover the root file system unless the initrd checks it", enabled)
	}
	if !covered && len(d.image.OfType(disk.TypeRoot))+len(d.image.OfType(disk.TypeUsr)) > 0 {
		d.warn("the command line has no roothash= or usrhash=, so these PCRs do not cover the root file system unless the initrd checks it")
	}
	return nil
}

// covers reports whether another value of an option would change one of the registers.
func (d *diskJob) covers(option, value string) bool {
	covering := []int{9, 12} // those of an addon's or a boot entry's options
	if own, _ := efiboot.Option(d.boot.OwnCommandLine, option); own == value {
		covering = []int{4, 9, 11}
	}
	return slices.ContainsFunc(d.registers, func(n int) bool { return slices.Contains(covering, n) })
}

func (d *diskJob) checkRootHash(ctx context.Context, role verityRole, text string) error {
	partitions := d.image.OfType(role.tree)
	if len(partitions) == 0 {
		d.warn("%s= was not checked: the image has no partition of the type for the %s file system's verity tree", role.option, role.name)
		return nil
	}
	want, err := hex.DecodeString(text)
	if err != nil {
		want = nil // no tree has it
	}
	var others []string
	for _, p := range partitions {
		tree, err := disk.ReadTree(p)
		switch {
		case err != nil:
			others = append(others, fmt.Sprintf("partition %d: %v", p.Number, err))
		case tree.Root != nil && !bytes.Equal(tree.Root, want):
			others = append(others, fmt.Sprintf("the tree in partition %d has the root hash %x", p.Number, tree.Root))
		default:
			return d.checkData(ctx, role, tree, want)
		}
	}
	d.object("the command line has %s=%.140q, but %s; the guest could not open its %s file system, so build the image again",
		role.option, text, strings.Join(others, ", and "), role.name)
	return nil
}

func (d *diskJob) checkData(ctx context.Context, role verityRole, tree *disk.Tree, want []byte) error {
	data, ok := role.dataOf(d.image.Disk, tree)
	if !ok {
		d.warn("%s= is that of the tree in partition %d, but the data was not checked: no partition's GUID or type marks it", role.option, tree.Number)
		return nil
	}
	got, err := disk.RootHash(ctx, data, tree.Params, d.progress)
	if err != nil {
		return err
	}
	d.step(role.option, got, "of partition %d, with the tree in partition %d", data.Number, tree.Number)
	if !bytes.Equal(got, want) {
		d.object("the command line has %s=%x, but the data in partition %d has the root hash %x; it changed after the tree was made, so build the image again",
			role.option, want, data.Number, got)
		return nil
	}
	const guidSize = 16
	d.checkDevice(role, "data", data.Number, data.ID, got[:guidSize])
	d.checkDevice(role, "hash", tree.Number, tree.ID, got[len(got)-guidSize:])
	return nil
}

// checkDevice warns unless systemd would open the partition that was checked. It takes the one that
// an option names, or else the one whose GUID is a half of the root hash, and never goes by the type.
func (d *diskJob) checkDevice(role verityRole, which string, number int, id disk.GUID, half []byte) {
	option := role.devices + which
	switch device, named := efiboot.Option(d.boot.CommandLine, option); {
	case named && device != "PARTUUID="+string(id) && device != "/dev/disk/by-partuuid/"+string(id):
		d.warn("%s= was checked with partition %d, but the guest opens %.140q; check that %s= names that partition", role.option, number, device, option)
	case !named && guidDigits(id) != hex.EncodeToString(half):
		d.warn("the GUID of partition %d is not %x, its half of %s=, so systemd would not find it; change the GUID, or give %s=PARTUUID=%s",
			number, half, role.option, option, id)
	}
}
