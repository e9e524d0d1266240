# `docker build .` compiles the checkout. GoReleaser builds the target "prebuilt",
# which is the same image around the binaries that it has built.

# Commands run only on the builder's own platform, so the others need no emulator.
FROM --platform=$BUILDPLATFORM docker.io/library/golang:1.26 AS files
RUN mkdir -p /rootfs/etc/ssl/certs /rootfs/var/lib/rvctl /rootfs/tmp \
 && cp /etc/ssl/certs/ca-certificates.crt /rootfs/etc/ssl/certs/ \
 && chown 65532:65532 /rootfs/var/lib/rvctl \
 && chmod 1777 /rootfs/tmp

FROM scratch AS runtime
LABEL org.opencontainers.image.title="rvctl" \
      org.opencontainers.image.description="Reference values for confidential computing, with proof at every step" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=files /rootfs/ /
COPY LICENSE /usr/share/doc/rvctl/copyright
ENV RVCTL_HOME=/var/lib/rvctl
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
ENTRYPOINT ["/usr/bin/rvctl"]

FROM runtime AS prebuilt
ARG TARGETARCH
COPY linux/$TARGETARCH/rvctl /usr/bin/rvctl

FROM --platform=$BUILDPLATFORM docker.io/library/golang:1.26 AS compile
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
RUN CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath -ldflags='-s -w' -o /rvctl ./cmd/rvctl

FROM runtime
COPY --from=compile /rvctl /usr/bin/rvctl
