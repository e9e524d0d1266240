name: rvctl release
description: Measure artifacts, sign the release manifest, log it and publish it; or revoke a release, or renew the index

inputs:
  push-to:
    description: The repository to publish in, as oci://REGISTRY/REPO or oci-layout://DIR; with a tag, only the bundle is pushed
  command:
    description: What to do, which is release, revoke or index; by default release
  file:
    description: The release file
    default: rv-release.yaml
  id:
    description: The release's id; overrides the file's, or says what to revoke
  version:
    description: The release's version; overrides the file's, or says what to revoke
  expires:
    description: When the release expires, in place of what the file says; for index, when the index does
  reason:
    description: Why the release is revoked
  sign-key:
    description: The private key, as PEM text from a secret, a path or a KMS URI; leave it out to sign keyless
  key-password:
    description: The password of a key that cosign encrypted
  rekor-url:
    description: The logs, one URL a line; without this or signing-config, the public Sigstore service is used
  signing-config:
    description: A Sigstore signing config, which names the logs and authorities
  trusted-root:
    description: Sigstore trusted roots to check the logs' replies with, one path a line
  out:
    description: The folder for the bundle; by default rv-release-ID-VERSION
  args:
    description: Further arguments of the command, one a line, as --flag=value with no quoting
  rvctl:
    description: The rvctl program to run; by default it is built from this action's own source

outputs:
  bundle:
    description: The path of the bundle; empty for index
    value: ${{ steps.release.outputs.bundle }}
  oci-digest:
    description: The digest of the pushed OCI manifest, sha256:HEX; empty without push-to
    value: ${{ steps.release.outputs.oci-digest }}
  payload-digest:
    description: The digest of the signed release manifest or revocation, sha256:HEX
    value: ${{ steps.release.outputs.payload-digest }}

runs:
  using: composite
  steps:
    - if: inputs.rvctl == ''
      uses: actions/setup-go@4b73464bb391d4059bd26b0524d20df3927bd417 # v6.3.0
      with:
        go-version: 1.26.x
        cache: false # another job could have poisoned it

    # Inputs reach the script through the environment only, so no shell parses them.
    - id: release
      shell: bash
      run: bash "$GITHUB_ACTION_PATH/.github/action.sh"
      env:
        INPUT_COMMAND: ${{ inputs.command }}
        INPUT_REASON: ${{ inputs.reason }}
        INPUT_FILE: ${{ inputs.file }}
        INPUT_ID: ${{ inputs.id }}
        INPUT_VERSION: ${{ inputs.version }}
        INPUT_EXPIRES: ${{ inputs.expires }}
        INPUT_SIGN_KEY: ${{ inputs.sign-key }}
        INPUT_KEY_PASSWORD: ${{ inputs.key-password }}
        INPUT_REKOR_URL: ${{ inputs.rekor-url }}
        INPUT_SIGNING_CONFIG: ${{ inputs.signing-config }}
        INPUT_TRUSTED_ROOT: ${{ inputs.trusted-root }}
        INPUT_PUSH_TO: ${{ inputs.push-to }}
        INPUT_OUT: ${{ inputs.out }}
        INPUT_ARGS: ${{ inputs.args }}
        INPUT_RVCTL: ${{ inputs.rvctl }}
