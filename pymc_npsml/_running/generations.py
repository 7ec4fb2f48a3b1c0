"""Go on with a stored run as the release that began it would.

The first release always smoothed with a kernel, took Euler's steps, and kept the default number of
draws. Its checkpoints must not be finished with other numbers than they were begun with.
"""

import contextlib
import contextvars

from .._checks import switched_on
from .checkpoint import was_begun_without
from .storage import Location

SETTING = "approximations"  # in the checkpoints of all later releases

_is_first_release = contextvars.ContextVar("is_first_release", default=False)


def is_first_release() -> bool:
    """Return whether models are to be approximated as they were in the first release."""
    return _is_first_release.get()


def as_first_release(applies: bool) -> contextlib.AbstractContextManager[None]:
    """Make ``is_first_release`` true meanwhile, if that ``applies``."""
    return switched_on(_is_first_release, applies)


def release_of(checkpoint: Location | None) -> contextlib.AbstractContextManager[None]:
    """Return the context in which to build and run what a checkpoint records."""
    return as_first_release(checkpoint is not None and was_begun_without(checkpoint, SETTING))
