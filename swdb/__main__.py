"""`python -m swdb`."""

import sys

from swdb.cli import main

if __name__ == "__main__":
    sys.exit(main())
