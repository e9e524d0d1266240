# Every byte of the output follows from the commit and from the versions of Go
# and GoReleaser: no clock, folder, user or host name enters it.
version: 2
project_name: rvctl

before:
  hooks:
    - go run ./internal/gen -package build

builds:
  - main: ./cmd/rvctl
    env: [CGO_ENABLED=0]
    goos: [linux, darwin]
    goarch: [amd64, arm64]
    # Go's own stamp differs between a clone and a worktree, so the linker sets it.
    flags: [-trimpath, -buildvcs=false]
    ldflags:
      - -s -w
      - -X github.com/rvctl/rvctl/internal/cli.stampVersion=v{{ .Version }}
      - -X github.com/rvctl/rvctl/internal/cli.stampCommit={{ .FullCommit }}
      - -X github.com/rvctl/rvctl/internal/cli.stampDate={{ .CommitDate }}
      - -X github.com/rvctl/rvctl/internal/cli.stampModified={{ .IsGitDirty }}
    mod_timestamp: "{{ .CommitTimestamp }}"

snapshot:
  version_template: '{{ incpatch .Version }}-snapshot.{{ .CommitTimestamp }}.g{{ printf "%.12s" .FullCommit }}'

archives:
  - formats: [tar.gz]
    builds_info: &program {owner: root, group: root, mode: 0755, mtime: "{{ .CommitDate }}"}
    files:
      - {src: build/rv-release-tool, strip_parent: true, info: *program}
      - {src: LICENSE, info: &text {owner: root, group: root, mode: 0644, mtime: "{{ .CommitDate }}"}}
      - {src: build/completions/*, dst: completions, info: *text}
      - {src: build/man/*, dst: man/man1, info: *text}
      - {src: schemas/*.json, dst: schemas, info: *text}

nfpms:
  - formats: [deb, rpm]
    file_name_template: "{{ .ProjectName }}_{{ .Version }}_{{ .Os }}_{{ .Arch }}"
    maintainer: The rvctl authors
    license: Apache-2.0
    section: utils
    description: |-
      Reference values for confidential computing, with proof at every step
      rvctl measures artifacts into signed, logged release manifests, verifies them
      into a reference store, and appraises evidence against that store.
    recommends: [ca-certificates]
    mtime: "{{ .CommitDate }}"
    rpm:
      buildhost: localhost
    contents:
      - {src: rvctl, dst: /usr/bin/rv-release-tool, type: symlink}
      - {src: build/man/*, dst: /usr/share/man/man1/, file_info: &file {mode: 0644}}
      - {src: build/completions/rvctl.bash, dst: /usr/share/bash-completion/completions/rvctl, file_info: *file}
      - {src: build/completions/rvctl.fish, dst: /usr/share/fish/vendor_completions.d/rvctl.fish, file_info: *file}
      - {src: build/completions/_rvctl, dst: /usr/share/zsh/vendor-completions/_rvctl, file_info: *file, packager: deb}
      - {src: build/completions/_rvctl, dst: /usr/share/zsh/site-functions/_rvctl, file_info: *file, packager: rpm}
      - {src: schemas/*.json, dst: /usr/share/rvctl/schemas/, file_info: *file}
      - {src: LICENSE, dst: /usr/share/doc/rvctl/copyright, file_info: *file, packager: deb}
      - {src: LICENSE, dst: /usr/share/licenses/rvctl/LICENSE, file_info: *file, packager: rpm}

checksum:
  name_template: checksums.txt

# The release workflow uploads the files itself, once rvctl has signed for them.
release:
  disable: true
changelog:
  disable: true
