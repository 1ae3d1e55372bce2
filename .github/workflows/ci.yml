name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 75
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # .ci/run installs the package from a clone of this checkout
      - uses: actions/setup-python@v5
        with:
          # .ci/run tests on the oldest supported Python, and on the newest that it finds.
          python-version: |
            3.11
            3.13
      - run: .ci/run
