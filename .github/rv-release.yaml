# rvctl's own release: what GoReleaser leaves in dist/. The version is the tag's.
release: {id: rvctl}

artifacts:
  - {name: rvctl_linux_amd64, kind: binary, path: ../dist/rvctl_linux_amd64_v1/rvctl}
  - {name: rvctl_linux_arm64, kind: binary, path: ../dist/rvctl_linux_arm64_v8.0/rvctl}
  - {name: rvctl_darwin_amd64, kind: binary, path: ../dist/rvctl_darwin_amd64_v1/rvctl}
  - {name: rvctl_darwin_arm64, kind: binary, path: ../dist/rvctl_darwin_arm64_v8.0/rvctl}
  # It covers the archives and the packages.
  - {name: rvctl_checksums, kind: binary, path: ../dist/checksums.txt}
  # The container image's index, which covers both platforms.
  - {name: rvctl_image, kind: oci-image, path: ../dist/image.json}
