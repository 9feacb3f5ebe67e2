import sys

from alfire.cli.main import main

sys.exit(main())
