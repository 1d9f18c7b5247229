"""The first release's name for domains.sources."""

import sys

from domains import sources

sys.modules[__name__] = sources
