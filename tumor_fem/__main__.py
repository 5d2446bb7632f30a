"""`python -m tumor_fem` is the `tumor-fem` command."""

import sys

from tumor_fem.cli import main

sys.exit(main())
