"""`python -m fastttkf`."""

import sys

from fastttkf.cli.main import main

sys.exit(main())
