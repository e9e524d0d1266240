package measure

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/measure/internal/disk"
	"github.com/rvctl/rvctl/measure/internal/pe"
	"github.com/rvctl/rvctl/measure/internal/stablefile"
)

// A diskImage is an open file with a partition table.
type diskImage struct {
	*disk.Disk
	file *stablefile.Handle
}

func openDisk(path string) (*diskImage, error) {
	file, err := stablefile.Open(path)
	if err != nil {
		return nil, err
	}
	image := &diskImage{file: file}
	if image.Disk, err = disk.Open(file, file.Size); err != nil {
		defer file.Close()
		return nil, image.finish(err)
	}
	return image, nil
}

// finish ends some work on the image. A change to the file explains any failure, so that comes first.
func (d *diskImage) finish(err error) error {
	if changed := d.file.Check(); changed != nil {
		return changed
	}
	return input.FileError(d.file.Path, err)
}

func isDiskImage(path string) bool {
	file, err := stablefile.Open(path)
	if err != nil {
		return false // the kind will say why
	}
	defer file.Close()
	return disk.IsImage(file) && !pe.HasMagic(file)
}

// refuseDiskImage stops a kind before it reads gigabytes, only to say that they are not what it expects.
func (j *job) refuseDiskImage() error {
	if slices.Contains([]string{"binary", "disk", "dm-verity", "digest"}, j.kind.Name) || j.isStdin(j.path()) || !isDiskImage(j.path()) {
		return nil
	}
	text := fmt.Sprintf("%s is a disk image, which the kind %s does not take", j.path(), j.kind.Name)
	if j.checking {
		return mismatch("%s", text)
	}
	return errors.New(text + "; the kind disk gives its PCRs, and dm-verity its root hash")
}
