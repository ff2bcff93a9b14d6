"""`python -m torchlmb`."""

import sys

from torchlmb.cli import main

# Worker processes import the main module again.
if __name__ == "__main__":
    sys.exit(main())
