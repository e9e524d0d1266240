# rvctl releases its own binaries: the one just built signs for all of them.
name: release

on:
  push:
    tags: ["v*"]

permissions: {}

jobs:
  release:
    runs-on: ubuntu-24.04
    permissions:
      contents: write # to publish the release
      id-token: write # to sign keyless
      packages: write # to push the image
    env:
      RVCTL: dist/rvctl_linux_amd64_v1/rvctl
    steps:
      - uses: actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2
        with:
          fetch-depth: 0
          persist-credentials: false
      - uses: actions/setup-go@4b73464bb391d4059bd26b0524d20df3927bd417 # v6.3.0
        with:
          go-version: 1.26.x
          check-latest: true
          cache: false # another job could have poisoned it

      - name: Prepare to push the image
        env:
          TOKEN: ${{ github.token }}
        run: |
          docker buildx create --use # the default builder cannot push two platforms as one image
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"

      - uses: goreleaser/goreleaser-action@f06c13b6b1a9625abc9e6e439d9c05a8f2190e94 # v7.2.3
        with:
          version: v2.17.0
          args: release --clean
        env:
          RVCTL_IMAGE: ghcr.io/${{ github.repository }}
          RVCTL_IMAGE_SOURCE: ${{ github.server_url }}/${{ github.repository }}

      # By the digest that the build reported, so that the registry cannot choose what is signed.
      - name: Fetch the image's index
        run: |
          read -r digest image <dist/digests.txt
          docker buildx imagetools inspect --raw "$image@sha256:$digest" >dist/image.json
          sha256sum --check <<<"$digest  dist/image.json"

      - name: Measure, sign and log
        id: rvctl
        uses: ./
        with:
          rvctl: ${{ env.RVCTL }}
          file: .github/rv-release.yaml
          version: ${{ github.ref_name }}
          out: build/release

      - name: Fetch Sigstore's trusted root
        run: '"$RVCTL" trust update'

      - name: Verify as a user would
        env:
          BUNDLE: ${{ steps.rvctl.outputs.bundle }}
        run: |
          "$RVCTL" verify "$BUNDLE" --artifact rvctl_checksums=dist/checksums.txt --sigstore \
            --certificate-identity "$GITHUB_SERVER_URL/$GITHUB_WORKFLOW_REF" \
            --certificate-oidc-issuer https://token.actions.githubusercontent.com

      - name: Publish
        env:
          BUNDLE: ${{ steps.rvctl.outputs.bundle }}
          GH_TOKEN: ${{ github.token }}
          PRERELEASE: ${{ contains(github.ref_name, '-') }}
        run: |
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes --prerelease="$PRERELEASE" \
            dist/*.tar.gz dist/*.deb dist/*.rpm dist/checksums.txt "$BUNDLE"
