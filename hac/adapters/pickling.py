"""Adapted models can be pickled, though no module holds them under their own name."""

import copyreg
import sys
from collections.abc import Callable

import cloudpickle


class Adapted(type):
    """The type of adapted models, and of their subclasses."""


def _reduced(model: Adapted) -> str | tuple[Callable[[bytes], Adapted], tuple[bytes]]:
    """By name where that finds the class, as for any other. Otherwise by value, with the original inside."""
    if getattr(sys.modules.get(model.__module__), model.__qualname__, None) is model:
        return model.__qualname__
    return cloudpickle.loads, (cloudpickle.dumps(model),)


copyreg.pickle(Adapted, _reduced)
