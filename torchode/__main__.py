"""`python -m torchode` is the `torchode` command."""

import sys

from torchode._cli import main

if __name__ == "__main__":
    sys.exit(main())
