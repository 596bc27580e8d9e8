name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0  # The install from a git URL clones this checkout.
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: .ci/run
