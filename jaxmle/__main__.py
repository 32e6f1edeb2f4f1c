"""`python -m jaxmle`."""

import sys

from jaxmle.cli import main

if __name__ == "__main__":
    sys.exit(main())
