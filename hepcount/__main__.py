"""``python -m hepcount``: the same as the ``hepcount`` command."""

import sys

from hepcount.cli import main

if __name__ == "__main__":
    sys.exit(main())
