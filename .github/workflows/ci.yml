# Checks every change, and publishes a release for each tag such as v0.2.0.
name: CI

on:
  pull_request:
  push:
    branches: [main]
    tags: ["v[0-9]+.[0-9]+.[0-9]+"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v6
        with:
          # The upgrade tests build the previous release from the history.
          fetch-depth: 0
          persist-credentials: false
      - run: .github/run-ci-in-debian

  oldest-rust:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
      - name: Check with the rust-version of Cargo.toml
        run: |
          oldest=$(cargo metadata --no-deps --format-version 1 | jq -r '.packages[0].rust_version')
          rustup toolchain install --profile minimal "$oldest"
          cargo "+$oldest" check --locked --all-targets
          cargo "+$oldest" check --locked --lib --no-default-features

  version:
    if: github.ref_type == 'tag'
    needs: [checks, oldest-rust]
    runs-on: ubuntu-24.04
    outputs:
      number: ${{ steps.version.outputs.number }}
    steps:
      - uses: actions/checkout@v6
      - name: Check that the tag, Cargo.toml and the changelog agree
        id: version
        run: |
          number=$(cargo metadata --no-deps --format-version 1 | jq -r '.packages[0].version')
          test "$GITHUB_REF_NAME" = "v$number"
          grep -Fx "## $number" CHANGELOG.md
          echo "number=$number" >>"$GITHUB_OUTPUT"

  packages:
    needs: version
    runs-on: ubuntu-24.04
    # A deb needs the C library that it was built against, so this is the oldest Debian that we support.
    container: rust:1-bookworm
    strategy:
      matrix:
        include:
          - { arch: amd64, emulator: qemu-x86_64 }
          - { arch: arm64, emulator: qemu-aarch64 }
          - { arch: armhf, emulator: qemu-arm }
    env:
      ARCH: ${{ matrix.arch }}
      EMULATOR: ${{ matrix.emulator }}
      VERSION: ${{ needs.version.outputs.number }}
    steps:
      - uses: actions/checkout@v6
      - name: Build the deb
        run: OUT=dist scripts/build-deb "$ARCH"
      - name: Build the static binary, and see that it starts
        run: |
          binary=$(LIBC=musl CARGO_PROFILE_RELEASE_STRIP=true scripts/cross-build "$ARCH")
          apt-get update -qq
          apt-get install -qq --no-install-recommends qemu-user
          "$EMULATOR" "$binary" --version
          tar --create --gzip --file "dist/redy-$VERSION-$ARCH-static.tar.gz" \
            LICENSE-APACHE LICENSE-MIT --directory "$(dirname "$binary")" redy
      - uses: actions/upload-artifact@v7
        with:
          name: packages-${{ matrix.arch }}
          path: dist
          if-no-files-found: error

  # Each architecture is built on its own kind of machine, since compiling under emulation takes hours.
  images:
    needs: version
    runs-on: ${{ matrix.runner }}
    strategy:
      matrix:
        include:
          - { arch: amd64, runner: ubuntu-24.04 }
          - { arch: arm64, runner: ubuntu-24.04-arm }
    env:
      ARCH: ${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v6
      - name: Build the image, and see that it starts
        run: |
          docker build --tag "redy:$ARCH" \
            --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
          docker run --rm "redy:$ARCH" --version
          docker save --output "$ARCH.tar" "redy:$ARCH"
      - uses: actions/upload-artifact@v7
        with:
          name: image-${{ matrix.arch }}
          path: ${{ matrix.arch }}.tar

  # The only job that may write, and it starts only once everything has been built.
  publish:
    needs: [version, packages, images]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
      REGISTRY: ${{ vars.CONTAINER_REGISTRY }}
      VERSION: ${{ needs.version.outputs.number }}
    steps:
      - uses: actions/checkout@v6
      - uses: actions/download-artifact@v8
        with: { pattern: image-*, path: images, merge-multiple: true }
      - uses: actions/download-artifact@v8
        with: { pattern: packages-*, path: dist, merge-multiple: true }
      - name: Push the images under one name
        run: |
          image=${REGISTRY:?Set the repository variable CONTAINER_REGISTRY}/${GITHUB_REPOSITORY,,}
          docker login --username "$GITHUB_ACTOR" --password-stdin "$REGISTRY" <<<"$GH_TOKEN"
          for arch in amd64 arm64; do
            docker load --input "images/$arch.tar"
            docker tag "redy:$arch" "$image:$VERSION-$arch"
            docker push "$image:$VERSION-$arch"
          done
          docker buildx imagetools create --tag "$image:$VERSION" --tag "$image:latest" "$image:$VERSION"-{amd64,arm64}
      - name: Create the release, with its part of the changelog
        working-directory: dist
        run: |
          sha256sum redy* >SHA256SUMS
          awk -v heading="## $VERSION" '/^## / { wanted = $0 == heading; next } wanted' ../CHANGELOG.md |
            gh release create "$GITHUB_REF_NAME" --verify-tag --title "redy $VERSION" --notes-file - ./*
