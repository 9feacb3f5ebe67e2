name: test
on: [push, pull_request]
jobs:
  test:
    runs-on: ubuntu-latest
    container: debian:12
    timeout-minutes: 90
    env:
      ALFIRE_CACHE: /opt/alfire
    steps:
      - uses: actions/checkout@v4
      - uses: actions/cache@v4
        with:
          path: /opt/alfire
          key: debian12-${{ hashFiles('scripts/setup/*', 'setup.cfg') }}
      - run: bash .ci/run
