# A TPM, whose attestation key the verifier has already found among the pinned ones.

software := object.union_n([pcrs, init_data, {"tpm_pcr11": digest("pcr11")}])

platform := {"trusted_aks": claim("ak_public")}

settings := {}

required := {"tpm_pcr11"}
