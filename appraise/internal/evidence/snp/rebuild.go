package snp

import (
	"encoding/binary"
	"fmt"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
)

// reportJSON is a report as Trustee's attester sends it: parsed, so the signed
// bytes must be put together again. Claims are then read from those bytes only,
// and a member that is dropped or misplaced here can only break the signature.
type reportJSON struct {
	Version         uint32         `json:"version"`
	GuestSVN        uint32         `json:"guest_svn"`
	Policy          uint64         `json:"policy"`
	FamilyID        evidence.Bytes `json:"family_id"`
	ImageID         evidence.Bytes `json:"image_id"`
	VMPL            uint32         `json:"vmpl"`
	SigAlgo         uint32         `json:"sig_algo"`
	CurrentTCB      tcbJSON        `json:"current_tcb"`
	PlatInfo        uint64         `json:"plat_info"`
	ReportData      evidence.Bytes `json:"report_data"`
	Measurement     evidence.Bytes `json:"measurement"`
	HostData        evidence.Bytes `json:"host_data"`
	IDKeyDigest     evidence.Bytes `json:"id_key_digest"`
	AuthorKeyDigest evidence.Bytes `json:"author_key_digest"`
	ReportID        evidence.Bytes `json:"report_id"`
	ReportIDMA      evidence.Bytes `json:"report_id_ma"`
	ReportedTCB     tcbJSON        `json:"reported_tcb"`
	ChipID          evidence.Bytes `json:"chip_id"`
	CommittedTCB    tcbJSON        `json:"committed_tcb"`
	LaunchTCB       tcbJSON        `json:"launch_tcb"`
	Signature       struct {
		R        evidence.Bytes `json:"r"`
		S        evidence.Bytes `json:"s"`
		Reserved evidence.Bytes `json:"_reserved"`
	} `json:"signature"`

	// Only in the new layout.
	KeyInfo          uint32       `json:"key_info"`
	CPUFamily        uint8        `json:"cpuid_fam_id"`
	CPUModel         uint8        `json:"cpuid_mod_id"`
	CPUStepping      uint8        `json:"cpuid_step"`
	Current          firmwareJSON `json:"current"`
	Committed        firmwareJSON `json:"committed"`
	LaunchMitVector  uint64       `json:"launch_mit_vector"`
	CurrentMitVector uint64       `json:"current_mit_vector"`

	// Only in the old layout, whose reserved members carry the newer fields.
	AuthorKeyEn    uint32         `json:"_author_key_en"`
	Reserved0      uint32         `json:"_reserved_0"`
	Reserved1      evidence.Bytes `json:"_reserved_1"`
	CurrentBuild   uint8          `json:"current_build"`
	CurrentMinor   uint8          `json:"current_minor"`
	CurrentMajor   uint8          `json:"current_major"`
	Reserved2      uint8          `json:"_reserved_2"`
	CommittedBuild uint8          `json:"committed_build"`
	CommittedMinor uint8          `json:"committed_minor"`
	CommittedMajor uint8          `json:"committed_major"`
	Reserved3      uint8          `json:"_reserved_3"`
	Reserved4      evidence.Bytes `json:"_reserved_4"`
}

type firmwareJSON struct {
	Build uint8 `json:"build"`
	Minor uint8 `json:"minor"`
	Major uint8 `json:"major"`
}

type tcbJSON struct {
	FMC        *uint8         `json:"fmc"`
	Bootloader uint8          `json:"bootloader"`
	TEE        uint8          `json:"tee"`
	Reserved   evidence.Bytes `json:"_reserved"`
	SNP        uint8          `json:"snp"`
	Microcode  uint8          `json:"microcode"`
}

func (t tcbJSON) bytes() []byte {
	if t.FMC != nil {
		return []byte{*t.FMC, t.Bootloader, t.TEE, t.SNP, 0, 0, 0, t.Microcode}
	}
	gap := []byte(t.Reserved)
	if len(gap) == 0 {
		gap = make([]byte, 4)
	}
	return append(append([]byte{t.Bootloader, t.TEE}, gap...), t.SNP, t.Microcode)
}

// A member is a run of the report's bytes, under its name in the JSON.
type member struct {
	name         string
	offset, size int
	value        []byte
}

func (j *reportJSON) rebuild() ([]byte, error) {
	members := j.commonMembers()
	if len(j.Reserved1) > 0 {
		members = append(members, j.oldMembers()...)
	} else {
		members = append(members, j.newMembers()...)
	}
	raw := make([]byte, ReportSize)
	for _, m := range members {
		if len(m.value) != m.size {
			return nil, fmt.Errorf("%q has %d bytes, want %d", m.name, len(m.value), m.size)
		}
		copy(raw[m.offset:], m.value)
	}
	return raw, nil
}

func (j *reportJSON) commonMembers() []member {
	return []member{
		{"version", offVersion, 4, le32(j.Version)},
		{"guest_svn", 0x004, 4, le32(j.GuestSVN)},
		{"policy", offPolicy, 8, le64(j.Policy)},
		{"family_id", 0x010, 16, j.FamilyID},
		{"image_id", 0x020, 16, j.ImageID},
		{"vmpl", offVMPL, 4, le32(j.VMPL)},
		{"sig_algo", 0x034, 4, le32(j.SigAlgo)},
		{"current_tcb", 0x038, 8, j.CurrentTCB.bytes()},
		{"plat_info", offPlatform, 8, le64(j.PlatInfo)},
		{"report_data", offReportData, 64, j.ReportData},
		{"measurement", offMeasurement, 48, j.Measurement},
		{"host_data", offHostData, 32, j.HostData},
		{"id_key_digest", 0x0e0, 48, j.IDKeyDigest},
		{"author_key_digest", 0x110, 48, j.AuthorKeyDigest},
		{"report_id", 0x140, 32, j.ReportID},
		{"report_id_ma", 0x160, 32, j.ReportIDMA},
		{"reported_tcb", offReportedTCB, 8, j.ReportedTCB.bytes()},
		{"chip_id", offChipID, 64, j.ChipID},
		{"committed_tcb", 0x1e0, 8, j.CommittedTCB.bytes()},
		{"launch_tcb", 0x1f0, 8, j.LaunchTCB.bytes()},
		{"signature.r", offR, 72, j.Signature.R},
		{"signature.s", offS, 72, j.Signature.S},
	}
}

func (j *reportJSON) newMembers() []member {
	return []member{
		{"key_info", offKeyInfo, 4, le32(j.KeyInfo)},
		{"cpuid_fam_id", 0x188, 3, []byte{j.CPUFamily, j.CPUModel, j.CPUStepping}},
		{"current", 0x1e8, 3, []byte{j.Current.Build, j.Current.Minor, j.Current.Major}},
		{"committed", 0x1ec, 3, []byte{j.Committed.Build, j.Committed.Minor, j.Committed.Major}},
		{"launch_mit_vector", 0x1f8, 8, le64(j.LaunchMitVector)},
		{"current_mit_vector", 0x200, 8, le64(j.CurrentMitVector)},
	}
}

func (j *reportJSON) oldMembers() []member {
	return []member{
		{"_author_key_en", offKeyInfo, 4, le32(j.AuthorKeyEn)},
		{"_reserved_0", 0x04c, 4, le32(j.Reserved0)},
		{"_reserved_1", 0x188, 24, j.Reserved1},
		{"current_build", 0x1e8, 4, []byte{j.CurrentBuild, j.CurrentMinor, j.CurrentMajor, j.Reserved2}},
		{"committed_build", 0x1ec, 4, []byte{j.CommittedBuild, j.CommittedMinor, j.CommittedMajor, j.Reserved3}},
		{"_reserved_4", 0x1f8, 168, j.Reserved4},
		{"signature._reserved", offPadding, 368, j.Signature.Reserved},
	}
}

func le32(n uint32) []byte { return binary.LittleEndian.AppendUint32(nil, n) }
func le64(n uint64) []byte { return binary.LittleEndian.AppendUint64(nil, n) }
