"""Health-aware control: estimate a machine's wear, predict its life, and control it to last.

The public names are those in `__init__.pyi`. Everything else, submodules included, may change. Each is
imported on first use, which keeps the command line quick to start.
"""

import lazy_loader

from hac import moved  # noqa: F401

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
