"""`python -m dimerode`."""

import sys

from dimerode.cli import program

if __name__ == "__main__":
    sys.exit(program())
