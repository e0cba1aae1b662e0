"""`python -m heatmix` is the command."""

import sys

from heatmix.cli.main import main

sys.exit(main())
