# Tests every push, and publishes the apt repository to GitHub Pages for a tag such as v0.3.0.
# CONTRIBUTING.md says what the repository's settings need.
name: CI

on:
  push:
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    container:
      # Packages built on Debian 12 install on 12 and 13.
      image: buildpack-deps:bookworm
      # The tests make mount and network namespaces, and use FUSE.
      options: --privileged --init
    env:
      # The checkout belongs to the runner's user, and the container runs as root.
      GIT_CONFIG_COUNT: 1
      GIT_CONFIG_KEY_0: safe.directory
      GIT_CONFIG_VALUE_0: "*"
    steps:
      - uses: actions/checkout@v4
        with:
          # The upgrade tests build the earlier releases from the history.
          fetch-depth: 0
          persist-credentials: false
      - run: make test
      - if: github.ref_type == 'tag'
        run: make release
        env:
          TAG: ${{ github.ref_name }}
      - if: github.ref_type == 'tag'
        uses: actions/upload-artifact@v4
        with:
          name: packages
          path: target/debian/*.deb
          if-no-files-found: error

  # A job of its own, so that no dependency's build script runs beside the signing key.
  publish:
    if: github.ref_type == 'tag'
    needs: test
    runs-on: ubuntu-latest
    container: buildpack-deps:bookworm
    concurrency: pages
    permissions:
      contents: read
      pages: write
      id-token: write
    environment: github-pages
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v4
        with:
          name: packages
          path: target/debian
      - run: make signed-repo
        env:
          SIGNING_KEY_TEXT: ${{ secrets.SIGNING_KEY_TEXT }}
      - uses: actions/upload-pages-artifact@v3
        with:
          path: target/repo
      - uses: actions/deploy-pages@v4
