"""The options that a criterion was built with: keeping them, varying them, telling runs apart."""

from collections.abc import Iterator, Mapping
from typing import Any

from .._checks import seed_for, settle
from .._graph.snapshot import snapshot
from .core import Criterion, Options
from .protocols import Variation

# These arguments make the model and the data.
_NOT_OPTIONS = {"self", "__class__", "model", "data", "dt", "covariates", "groups"}
# These change how a result is computed, but not the result. The last two are recorded apart.
_NOT_IDENTIFYING = {"threads", "n_jobs", "checkpoint", "progressbar", "random_seed", "class"}
_DRAW_FACTORS = (0.5, 1, 2, 4)
_BANDWIDTH_FACTORS = (0.5, 1, 2)


def keep_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return a constructor's ``locals()``, taken first of all, as options that cannot change.

    ``"class"`` is the name of the public class, which may be a user's subclass.
    """
    options = {name: snapshot(v) for name, v in arguments.items() if name not in _NOT_OPTIONS}
    options["random_seed"] = settle(options["random_seed"])
    options["class"] = type(arguments["self"]).__name__
    return options


def is_auto(option: Any) -> bool:
    """Return whether an option, which may also be an array, is ``"auto"``."""
    return isinstance(option, str) and option == "auto"


def wants_enough_draws(options: Options) -> bool:
    """Return whether a fit is to raise the number of draws until it is enough."""
    return is_auto(options.get("n_sim"))


def checkpoint_settings(criterion: Criterion) -> dict[str, Any]:
    """Return the ``identity``, and the digest of the model's graph, which older files lack."""
    return identity(criterion) | criterion.simulator.graph_setting(criterion.data)


def identity(criterion: Criterion) -> dict[str, Any]:
    """Return what tells a criterion from another.

    Checkpoints hold digests of these values under these names, so neither may change.
    """
    found = {
        "model": criterion.simulator.identity(criterion.data),
        "data": criterion.data.table,
        "method": criterion.description.name,
        "the criterion's random_seed": seed_for("", criterion.options.get("random_seed")),
    }
    for name, value in criterion.options.items():
        if name not in _NOT_IDENTIFYING:
            own = identity(value) if isinstance(value, Criterion) else value
            found[f"the criterion's {name}"] = own
    return found


def draw_variations(n_sim: int, least: int = 2) -> Iterator[Variation]:
    """Yield the number of draws, and others around it."""
    for factor in _DRAW_FACTORS:
        other = int(factor * n_sim)
        if factor == 1:
            yield Variation("n_sim", n_sim, {})
        elif other >= least:
            yield Variation("n_sim", other, {"n_sim": other})


def bandwidth_variations(undersmooth: float) -> Iterator[Variation]:
    """Yield the factor on the bandwidth, and others around it."""
    for factor in _BANDWIDTH_FACTORS:
        setting = factor * undersmooth
        yield Variation("undersmooth", setting, {} if factor == 1 else {"undersmooth": setting})
