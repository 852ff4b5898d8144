name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: constraints.txt
      # The runner's image has Chromium, for the report's test.
      - name: Install the servers and the tests of randomness
        run: |
          sudo apt-get update -q
          sudo apt-get install -qy --no-install-recommends postgresql redis-server ent rng-tools5
      - run: make test
      - run: make test-services
      - run: make lint
