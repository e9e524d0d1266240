#!/usr/bin/env bash
# Writes the Go code of the .proto files in the working folder, with the plugins that tools/protoc-gen pins.
# `go generate` runs it, and adds --go-grpc_out where a client is needed too.
#
# Debian package: protobuf-compiler
set -euo pipefail

tools=$(realpath "$(dirname "$0")/../tools/protoc-gen")
protoc \
	--plugin=protoc-gen-go="$(go tool -C "$tools" -n protoc-gen-go)" --go_out=. --go_opt=paths=source_relative \
	--plugin=protoc-gen-go-grpc="$(go tool -C "$tools" -n protoc-gen-go-grpc)" \
	"$@"
