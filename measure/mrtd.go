package measure

import (
	"context"
	"crypto/sha512"
	"encoding/binary"
	"hash"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/measure/internal/firmware"
)

func mrtdKind() Kind {
	return Kind{
		Name:    "mrtd",
		Summary: "The MRTD of an Intel TDX guest, from its firmware",
		Operand: "FIRMWARE",
		Example: "rvctl measure mrtd OVMF.fd --page-order single-pass",
		Flags: []Flag{
			{Name: "page-order", Default: "single-pass", Usage: "single-pass (KVM, GCE, QEMU 9 and later) or two-pass (TDX-patched QEMU 8)"},
		},
		run: measureMRTD,
	}
}

func measureMRTD(ctx context.Context, j *job) error {
	order, err := j.choice("page-order")
	if err != nil {
		return err
	}
	digest, err := j.firmwareMRTD(ctx, j.path(), order)
	if err != nil {
		return err
	}
	if !j.given("page-order") {
		j.warn("this assumes --page-order single-pass (KVM, GCE, QEMU 9 and later); a host with TDX-patched QEMU 8 needs two-pass")
	}
	j.add("", "sha384", digest, map[string]string{"page-order": order})
	return nil
}

func (j *job) firmwareMRTD(ctx context.Context, path, order string) ([]byte, error) {
	image, err := j.readFirmware(ctx, "firmware", path)
	if err != nil {
		return nil, err
	}
	sections, err := image.TDXSections()
	if err != nil {
		return nil, input.FileError(path, err)
	}
	m := mrtd{sha512.New384()}
	for _, s := range sections {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if order == "two-pass" {
			m.pass(s, s.Added, false)
			m.pass(s, false, s.Extended)
		} else {
			m.pass(s, s.Added, s.Extended)
		}
		j.step("section", m.Sum(nil), "%#x bytes at %#x, added %t, extended %t", s.Size, s.Address, s.Added, s.Extended)
	}
	return m.Sum(nil), nil
}

// An mrtd is one running hash over the host's calls to the TDX module.
type mrtd struct{ hash.Hash }

func (m mrtd) pass(s firmware.TDXSection, add, extend bool) {
	const chunk = 256
	for page := uint64(0); page < s.Size && (add || extend); page += firmware.PageSize {
		if add {
			m.call("MEM.PAGE.ADD", s.Address+page)
		}
		for offset := page; extend && offset < page+firmware.PageSize; offset += chunk {
			m.call("MR.EXTEND", s.Address+offset)
			m.Write(s.Content[offset : offset+chunk])
		}
	}
}

func (m mrtd) call(name string, address uint64) {
	var record [128]byte
	copy(record[:], name)
	binary.LittleEndian.PutUint64(record[16:], address)
	m.Write(record[:])
}
