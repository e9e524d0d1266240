release: {id: guest, version: "2.1", expires: 2199-01-01}
artifacts:
  - {name: agent, kind: binary, path: guest.txt}
values:
  launch_digest: [abcde]
  svn: ["2.1"]
publish:
  sign-key: release.key
  trusted-root: trusted_root.json
  push: oci-layout://repository
