package attestapi

import (
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/trustee"
)

// refuseSVSM refuses SNP and TPM evidence that claim to be one guest and the vTPM in its SVSM.
// To Anolis every such pair does, and its relying parties take the two for bound. The report
// covers only the vTPM's endorsement key, and nothing shows that the quote's key belongs to that.
func (s *Service) refuseSVSM(items []item) error {
	hasTPM := slices.ContainsFunc(items, func(it item) bool { return it.tee == "tpm" })
	if hasTPM && slices.ContainsFunc(items, func(it item) bool { return it.tee == "snp" && (s.Trustee == trustee.Anolis || it.hasSVSMManifest()) }) {
		return fault.Refuse(api.UnsupportedTEE, "SNP evidence with an SVSM's vTPM is not served, as the quote cannot be bound to the report; have the guest attest with one of the two")
	}
	return nil
}

func (it item) hasSVSMManifest() bool {
	var evidence struct {
		Manifest string `json:"svsm_manifest"`
	}
	return input.JSON(input.Base64(it.evidence), &evidence) == nil && evidence.Manifest != ""
}
