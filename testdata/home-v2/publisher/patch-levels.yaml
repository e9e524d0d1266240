release: {id: patch-levels, version: "1", expires: 2199-01-01}
values:
  snp_microcode: {min: 213}
publish:
  sign-key: release.key
  trusted-root: trusted_root.json
  push: oci-layout://repository
