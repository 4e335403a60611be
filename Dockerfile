# Both stages are Debian 12, so the binary finds the glibc that it was linked against.
FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
# Cargo reads the manifest of every member of the workspace.
COPY benches/fleet/Cargo.toml benches/fleet/
COPY fuzz/Cargo.toml fuzz/
COPY src src
RUN --mount=type=cache,target=/usr/local/cargo/registry,sharing=locked \
    --mount=type=cache,target=/build/target,sharing=locked \
    cargo build --release --locked --bin bailiff \
    && install -D target/release/bailiff /out/bailiff \
    && mkdir /out/state

# glibc, libgcc and CA roots, with no shell. Time zones are built into the binary.
FROM gcr.io/distroless/cc-debian12:nonroot
LABEL org.opencontainers.image.title="Bailiff" \
      org.opencontainers.image.description="An auth sidecar that can take a token back" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY LICENSE /usr/share/doc/bailiff/LICENSE
COPY --from=build /out/bailiff /usr/local/bin/bailiff
# For `state_dir`. A new named volume that is mounted here takes this owner.
COPY --from=build --chown=65532:65532 /out/state /var/lib/bailiff
# A number, because the kubelet can't check a name against runAsNonRoot.
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/bailiff"]
CMD ["serve", "--config", "/etc/bailiff/bailiff.yaml"]
