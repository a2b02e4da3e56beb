"""``python -m xkoopman``."""

import sys

from xkoopman.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
