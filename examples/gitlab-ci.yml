# Releases what rv-release.yaml lists whenever a tag is pushed. Give the project a daily
# pipeline schedule too, which renews the index. Set these CI/CD variables:
#
#   RVCTL_SOURCE    the git URL of rvctl's repository
#   RVCTL_COMMIT    the commit of it to build
#   REKOR_URL       the log
#   RELEASE_KEY     the private key, as a protected variable of type File
#
# Later jobs get the bundle as an artifact, and its digest in the registry as $RV_OCI_DIGEST.

rv-release:
  stage: deploy
  image: golang:1.26
  rules:
    - if: $CI_COMMIT_TAG && $CI_PIPELINE_SOURCE != "schedule"
  before_script: &install
    - apt-get update && apt-get install -y --no-install-recommends jq
    - git clone "$RVCTL_SOURCE" /tmp/rvctl
    - git -C /tmp/rvctl checkout --detach "$RVCTL_COMMIT"
    - CGO_ENABLED=0 go -C /tmp/rvctl install ./cmd/rvctl
  script:
    - &login |
      DOCKER_CONFIG=$(mktemp -d) && export DOCKER_CONFIG
      jq -n '{auths: {(env.CI_REGISTRY): {auth: "\(env.CI_REGISTRY_USER):\(env.CI_REGISTRY_PASSWORD)" | @base64}}}' \
        >"$DOCKER_CONFIG/config.json"
    - |
      rvctl release --json --file rv-release.yaml --artifact-version "$CI_COMMIT_TAG" \
        --sign-key "$RELEASE_KEY" --rekor-url "$REKOR_URL" --out rv-release \
        --push "oci://$CI_REGISTRY_IMAGE/reference-values" >rv-release.json
    - jq -r '"RV_OCI_DIGEST=" + .pushed.digest' rv-release.json >rv-release.env
  artifacts:
    paths: [rv-release/]
    reports:
      dotenv: rv-release.env

rv-index:
  stage: deploy
  image: golang:1.26
  rules:
    - if: $CI_PIPELINE_SOURCE == "schedule"
  before_script: *install
  script:
    - *login
    - rvctl index --sign-key "$RELEASE_KEY" --rekor-url "$REKOR_URL" --push "oci://$CI_REGISTRY_IMAGE/reference-values"
