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
    strategy:
      fail-fast: false
      matrix:
        include:
          - { script: .ci/run, python: "3.11" }
          - { script: .ci/lowest, python: "3.11" }
          # The script takes the newest of these that the dependencies have wheels for.
          - { script: .ci/newest, python: "3.14\n3.x" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: bash ${{ matrix.script }}
