"""`python -m packager` is the `cmafpack` command."""

import sys

from packager.cli import main

if __name__ == "__main__":
    sys.exit(main())
