package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/lima-vm/go-qcow2reader/image/qcow2"
	"github.com/lima-vm/go-qcow2reader/log"
)

const (
	qcow2Magic = qcow2.Magic

	// The limits of QEMU.
	minClusterBits = 9
	maxClusterBits = 21
	maxL1Entries   = 4 << 20

	// The other features change what a cluster holds, or mark the image as corrupt.
	readableFeatures = 1 << qcow2.IncompatibleFeaturesDirtyBit
)

// The library would write to stderr by itself. What matters among its warnings is refused here.
func init() { log.SetWarnFunc(func(string) {}) }

func openQcow2(file *io.SectionReader) (*io.SectionReader, error) {
	if err := checkQcow2Header(file); err != nil {
		return nil, err
	}
	image, err := qcow2.Open(file, nil)
	if err == nil {
		err = image.Readable()
	}
	if err != nil {
		return nil, damagedQcow2(err)
	}
	return io.NewSectionReader(qcow2Reader{image}, 0, image.Size()), nil
}

// checkQcow2Header comes before the library, which opens any backing file that
// a header names, and allocates whatever sizes it states.
func checkQcow2Header(file io.ReaderAt) error {
	var h struct {
		qcow2.HeaderFieldsV2
		Features uint64 // from version 3
	}
	if err := binary.Read(io.NewSectionReader(file, 0, sectorSize), binary.BigEndian, &h); err != nil {
		return damagedQcow2(errCutOff)
	}
	var feature string
	switch {
	case h.Version != 2 && h.Version != 3:
		feature = fmt.Sprintf("the version %d", h.Version)
	case h.ClusterBits < minClusterBits || h.ClusterBits > maxClusterBits || h.L1Size > maxL1Entries || h.Size > uint64(h.L1Size)<<(2*h.ClusterBits-3):
		return damagedQcow2(errors.New("its header states impossible sizes"))
	case h.BackingFileOffset != 0:
		feature = "a backing file"
	case h.CryptMethod != qcow2.CryptMethodNone:
		feature = "encryption"
	case h.NbSnapshots != 0:
		feature = "snapshots"
	case h.Version == 3 && h.Features&^readableFeatures != 0:
		feature = "zstd, subclusters, an external data file or a mark of corruption"
	default:
		return nil
	}
	return fmt.Errorf("is a qcow2 image with %s, which rvctl does not read; %s", feature, convertHint)
}

// damagedQcow2 leaves the cause unwrapped, since an io.EOF in it is not the end of the disk.
func damagedQcow2(cause error) error {
	return fmt.Errorf("the qcow2 image is damaged or cut off (%s); try qemu-img check", cause.Error())
}

// A qcow2Reader reads on where the library returns io.EOF at the end of a compressed cluster.
type qcow2Reader struct{ image *qcow2.Qcow2 }

func (r qcow2Reader) ReadAt(p []byte, offset int64) (done int, _ error) {
	for done < len(p) {
		n, err := r.image.ReadAt(p[done:], offset+int64(done))
		if done += n; err != nil && (n == 0 || !errors.Is(err, io.EOF)) {
			return done, damagedQcow2(err)
		}
	}
	return done, nil
}
