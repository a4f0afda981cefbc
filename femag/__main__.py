"""`python -m femag`."""

import sys

from femag.cli import main

sys.exit(main())
