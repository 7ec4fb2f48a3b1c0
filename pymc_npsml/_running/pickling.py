"""Objects that hold users' functions, on their way to other processes."""

from functools import cached_property
from typing import Any, Self, TypeVar

import cloudpickle

_Object = TypeVar("_Object")


class Portable:
    """Pickles with its lambdas and closures, which plain pickle refuses.

    Cached properties stay behind, since they may hold addresses that are valid in this process
    only.
    """

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(_uncached_attributes(self)))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def __copy__(self) -> Self:
        # The default would copy by way of the state above, and so compile everything again.
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other


def replaced(original: _Object, **changes: Any) -> _Object:
    """Return a shallow copy with other attributes, and without the cached properties' values."""
    other = object.__new__(type(original))
    vars(other).update(_uncached_attributes(original), **changes)
    return other


def _uncached_attributes(instance: object) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(instance).items()
        if not isinstance(getattr(type(instance), name, None), cached_property)
    }
