"""`python -m otrecon` is the `otrecon` command."""

import sys

from otrecon.cli import main

if __name__ == "__main__":
    sys.exit(main())
