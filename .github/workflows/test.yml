# What can run from the repository alone. .ci/run also needs other projects' samples.
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2
        with:
          persist-credentials: false
      - uses: actions/setup-go@4b73464bb391d4059bd26b0524d20df3927bd417 # v6.3.0
        with:
          go-version: 1.26.x
          cache-dependency-path: "**/go.sum"
      - run: go vet ./...
      - run: go run ./internal/testing/testserver/prebuild
      # With CI=true, a test that lacks a sample or a program would fail instead of skipping.
      - run: CI=false go test -timeout 40m ./...
