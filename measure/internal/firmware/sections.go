package firmware

import "fmt"

// The types of SEV section.
const (
	SEVMemory       = 1
	SEVSecrets      = 2
	SEVCPUID        = 3
	SEVCallingArea  = 4
	SEVKernelHashes = 0x10
)

var sevSectionNames = map[uint32]string{
	SEVMemory:       "memory",
	SEVSecrets:      "secrets",
	SEVCPUID:        "CPUID",
	SEVCallingArea:  "SVSM calling area",
	SEVKernelHashes: "kernel hashes",
}

// An SEVSection is guest memory that the VMM prepares before an SNP launch.
type SEVSection struct {
	Address, Size uint64
	Type          uint32
}

// Name says what the section is for.
func (s SEVSection) Name() string { return sevSectionNames[s.Type] }

// SEVSections returns the sections of the SEV metadata, in listed order.
func (m *Image) SEVSections() ([]SEVSection, error) {
	records, err := m.records(sevMetadataGUID, "SEV metadata", "ASEV", 12)
	if err != nil {
		return nil, err
	}
	var sections []SEVSection
	var total uint64
	for i, r := range records {
		s := SEVSection{Address: uint64(le.Uint32(r)), Size: uint64(le.Uint32(r[4:])), Type: le.Uint32(r[8:])}
		total += s.Size
		switch onePage := s.Type == SEVSecrets || s.Type == SEVCPUID; {
		case s.Name() == "":
			return nil, fmt.Errorf("the firmware's SEV section %d has the unknown type %#x; it may need a newer rvctl", i, s.Type)
		case s.Size%PageSize != 0 && !onePage:
			return nil, fmt.Errorf("the firmware's SEV section %d is not made of whole pages", i)
		case total > maxMemory:
			return nil, errTooMuchMemory
		}
		sections = append(sections, s)
	}
	return sections, nil
}

// A TDXSection is guest memory that the VMM prepares before a TDX launch.
type TDXSection struct {
	Address, Size uint64
	Added         bool   // its pages are added before the guest runs
	Extended      bool   // its content is measured too
	Content       []byte // Size bytes, if Extended
}

// TDXSections returns the sections of the TDVF descriptor, in listed order.
func (m *Image) TDXSections() ([]TDXSection, error) {
	records, err := m.records(tdvfGUID, "TDVF descriptor", "TDVF", 32)
	if err != nil {
		return nil, err
	}
	var sections []TDXSection
	var total uint64
	for i, r := range records {
		const mrExtend, pageAug = 1, 2
		offset, rawSize, attributes := uint64(le.Uint32(r)), uint64(le.Uint32(r[4:])), le.Uint32(r[28:])
		s := TDXSection{
			Address: le.Uint64(r[8:]), Size: le.Uint64(r[16:]),
			Added: attributes&pageAug == 0, Extended: attributes&mrExtend != 0,
		}
		var flaw string
		switch {
		case s.Address%PageSize != 0 || s.Size%PageSize != 0:
			flaw = "is not made of whole pages"
		case s.Address+s.Size < s.Address:
			flaw = "reaches past the end of memory"
		case rawSize > s.Size:
			flaw = "has more data than memory"
		case s.Extended && rawSize < s.Size:
			flaw = "is measured but has less data than memory"
		case s.Extended && offset+rawSize > uint64(len(m.Data)):
			flaw = "reaches past the end of the file; use the whole image, such as OVMF.fd and not OVMF_CODE.fd"
		case s.Extended:
			s.Content = m.Data[offset : offset+rawSize]
		}
		if flaw != "" {
			return nil, fmt.Errorf("the firmware's TDVF section %d %s", i, flaw)
		}
		if s.Added || s.Extended {
			if s.Size > maxMemory-total {
				return nil, errTooMuchMemory
			}
			total += s.Size
		}
		sections = append(sections, s)
	}
	return sections, nil
}
