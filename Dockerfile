# The runtime's C library must be no older than the builder's.
ARG RUST_IMAGE=rust:1-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
ARG PROFILE=release
ARG CARGO_FLAGS=
WORKDIR /src
COPY . .
RUN cargo build --locked --profile "$PROFILE" $CARGO_FLAGS \
    && directory=$(echo "$PROFILE" | sed 's/^dev$/debug/') \
    && install --strip "${CARGO_TARGET_DIR:-target}/$directory/redy" /redy

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="redy" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
# For MQTT and HTTP units that use TLS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /redy /usr/local/bin/redy
# A new volume takes its owner from the directory that it covers.
RUN install -d -o 7473 -g 7473 -m 700 /var/lib/redy /etc/redy/secrets && chmod 755 /etc/redy
USER 7473:7473
# Makes /var/lib/redy the default data directory, which a configuration file can still change.
ENV XDG_STATE_HOME=/var/lib
VOLUME /var/lib/redy
EXPOSE 7473/udp 7474/udp 9473/tcp
# Healthy means that the daemon answers. Restarting a node would not bring a quorum back.
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["redy", "status"]
ENTRYPOINT ["redy"]
CMD ["run"]
