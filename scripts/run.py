"""`python scripts/run.py ARGS` is `alfire solve ARGS`."""

import sys

from alfire.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["solve", *sys.argv[1:]]))
