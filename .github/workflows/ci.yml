name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tox:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", environments: "py,oldest" }
          - { python: "3.12", environments: "py" }
          - { python: "3.13", environments: "py" }
          - { python: "3.12", environments: "lint,docs,wheel" }
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the version is counted from the last tag
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: pip install tox tox-uv
      - run: tox -e ${{ matrix.environments }}
