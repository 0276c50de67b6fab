"""`python -m jaxflu` is the `jaxflu` command."""

import sys

from jaxflu.cli import main

sys.exit(main())
