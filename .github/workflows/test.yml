# This workflow has never been run on GitHub. The command that it calls has run on Debian 12 and 13.
name: test

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    container: debian:${{ matrix.debian }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        debian: [12, 13]
    steps:
      - uses: actions/checkout@v4
      - run: scripts/test
