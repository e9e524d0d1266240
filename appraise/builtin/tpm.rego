# A TPM, whose attestation key the verifier has already found among the pinned ones.
