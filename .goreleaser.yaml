# Every byte of the packages follows from the commit and from the versions of Go
# and GoReleaser: no clock, folder, user or host name enters it.
version: 2
project_name: rvctl

before:
  hooks:
    - go run -trimpath ./internal/gen -package build # the flag shares the cache with the build
    # GoReleaser's own fields for these are empty in a repository that has no remote.
    - sh -c 'git rev-parse HEAD >build/commit && git status --porcelain >build/changes'
    - sh -c 'TZ=UTC git log -1 --no-show-signature --format=%cd --date=format-local:%Y-%m-%dT%H:%M:%SZ >build/date'
    - sh -c 'git log -1 --no-show-signature --format=%ct >build/timestamp'

builds:
  - id: rvctl
    main: ./cmd/rvctl
    env: [CGO_ENABLED=0]
    goos: [linux, darwin]
    goarch: [amd64, arm64]
    # Go's own stamp differs between a clone and a worktree, so the linker sets it.
    flags: [-trimpath, -buildvcs=false]
    ldflags:
      - -s -w
      - -X github.com/rvctl/rvctl/internal/cli/command.stampVersion=v{{ .Version }}
      - -X github.com/rvctl/rvctl/internal/cli/command.stampCommit={{ mustReadFile "build/commit" }}
      - -X github.com/rvctl/rvctl/internal/cli/command.stampDate={{ mustReadFile "build/date" }}
      - -X github.com/rvctl/rvctl/internal/cli/command.stampModified={{ ne (mustReadFile "build/changes") "" }}
    mod_timestamp: '{{ mustReadFile "build/timestamp" }}'
  # The KMS plugin has packages of its own, since few need it.
  - id: sigstore-kms-rvctl
    dir: cmd/sigstore-kms-rvctl
    binary: sigstore-kms-rvctl
    env: [CGO_ENABLED=0]
    goos: [linux, darwin]
    goarch: [amd64, arm64]
    flags: [-trimpath, -buildvcs=false]
    ldflags: [-s -w]
    mod_timestamp: '{{ mustReadFile "build/timestamp" }}'

snapshot:
  version_template: '{{ incpatch .Version }}-snapshot'

archives:
  - ids: [rvctl]
    formats: [tar.gz]
    builds_info: &program {owner: root, group: root, mode: 0755, mtime: &date '{{ mustReadFile "build/date" }}'}
    files:
      - {src: build/rv-release-tool, strip_parent: true, info: *program}
      - {src: LICENSE, info: &text {owner: root, group: root, mode: 0644, mtime: *date}}
      - {src: build/completions/*, dst: completions, info: *text}
      - {src: build/man/*, dst: man/man1, info: *text}
      - {src: schemas/*.json, dst: schemas, info: *text}
  - id: kms
    ids: [sigstore-kms-rvctl]
    name_template: "sigstore-kms-rvctl_{{ .Version }}_{{ .Os }}_{{ .Arch }}"
    formats: [tar.gz]
    builds_info: *program
    files:
      - {src: LICENSE, info: *text}

# The packages run no script and write nothing outside /usr.
nfpms:
  - ids: [rvctl]
    formats: [deb, rpm]
    file_name_template: "{{ .ProjectName }}_{{ .Version }}_{{ .Os }}_{{ .Arch }}"
    maintainer: The rvctl authors
    license: Apache-2.0
    section: utils
    description: |-
      Reference values for confidential computing, with proof at every step
      rvctl measures artifacts into signed, logged release manifests, verifies them
      into a reference store, and appraises evidence against that store.
    recommends: [ca-certificates]
    mtime: *date
    rpm:
      buildhost: localhost
    contents:
      - {src: rvctl, dst: /usr/bin/rv-release-tool, type: symlink, file_info: {mode: 0777}}
      - {src: build/man/*, dst: /usr/share/man/man1/, file_info: &file {mode: 0644}}
      - {src: build/completions/rvctl.bash, dst: /usr/share/bash-completion/completions/rvctl, file_info: *file}
      - {src: build/completions/rvctl.fish, dst: /usr/share/fish/vendor_completions.d/rvctl.fish, file_info: *file}
      - {src: build/completions/_rvctl, dst: /usr/share/zsh/vendor-completions/_rvctl, file_info: *file, packager: deb}
      - {src: build/completions/_rvctl, dst: /usr/share/zsh/site-functions/_rvctl, file_info: *file, packager: rpm}
      - {src: schemas/*.json, dst: /usr/share/rvctl/schemas/, file_info: *file}
      - {src: examples, dst: /usr/share/rvctl/examples, file_info: *file}
      - {src: LICENSE, dst: /usr/share/doc/rvctl/copyright, file_info: *file, packager: deb}
      - {src: LICENSE, dst: /usr/share/licenses/rvctl/LICENSE, file_info: *file, packager: rpm}
  - id: kms
    ids: [sigstore-kms-rvctl]
    package_name: sigstore-kms-rvctl
    formats: [deb, rpm]
    file_name_template: "{{ .PackageName }}_{{ .Version }}_{{ .Os }}_{{ .Arch }}"
    maintainer: The rvctl authors
    license: Apache-2.0
    section: utils
    description: Lets rvctl sign with keys in AWS, Google Cloud, Azure and Vault
    recommends: [ca-certificates]
    mtime: *date
    rpm:
      buildhost: localhost
    contents:
      - {src: LICENSE, dst: /usr/share/doc/sigstore-kms-rvctl/copyright, file_info: *file, packager: deb}
      - {src: LICENSE, dst: /usr/share/licenses/sigstore-kms-rvctl/LICENSE, file_info: *file, packager: rpm}

# The image is built only if RVCTL_IMAGE names it, so that the packages need no Docker.
dockers_v2:
  - ids: [rvctl]
    disable: '{{ not (isEnvSet "RVCTL_IMAGE") }}'
    images: ["{{ tolower .Env.RVCTL_IMAGE }}"] # GitHub's names may have capitals, an image's may not
    tags: ["v{{ .Version }}"]
    platforms: [linux/amd64, linux/arm64]
    flags: [--target=prebuilt]
    extra_files: [LICENSE]
    sbom: false # it would run a scanner that nothing here pins
    labels:
      org.opencontainers.image.version: v{{ .Version }}
      org.opencontainers.image.revision: '{{ mustReadFile "build/commit" }}'
      org.opencontainers.image.created: *date
      org.opencontainers.image.source: '{{ envOrDefault "RVCTL_IMAGE_SOURCE" "" }}'

checksum:
  name_template: checksums.txt

# The release workflow uploads the files itself, once rvctl has signed for them.
release:
  disable: true
changelog:
  disable: true
