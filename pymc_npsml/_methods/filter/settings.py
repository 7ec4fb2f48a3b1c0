"""Which filter runs, and with what draws."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Ints, frozen
from ..._checks import MAX_ROWS, one_of, seed_for, whole_number
from ..._criterion.core import Options
from ..._criterion.options import is_auto
from ..._data import Data
from ..._models.hidden import HiddenDiffusionSimulator, HiddenStateSimulator
from ..._models.kernels.discrete_time import NORMAL, UNIFORM
from ..._models.state_space import StateSpaceSimulator
from ..._numerics.columns import DISCRETE, PROBABILITIES
from .kernels.plan import NOT_SOLVED, Lattice, Particles, Plan
from .kernels.step import count_coordinates
from .lattice import no_lattice
from .points import bootstrap_points, lattice_steps, least_particles, make_blocks, make_points
from .roles import make_process, make_roles
from .structure import Structure

METHODS = ("auto", "grid", "particles", "bootstrap")

_GUIDED_PARTICLES = 512
_PARTICLES_AT_BOUND = 2048  # a state that is reflected or cut off leaves ripples
_BLIND_PARTICLES = 4096
# Times Silverman's power of the number of draws. A narrower kernel has noisy slopes.
_BANDWIDTH = 1.2
_WIDEST_KERNEL = 0.7  # standard deviations, so that half of the draws' own variance is left


@dataclass(frozen=True)
class FilterSettings:
    """A filter's ``method``, which is not ``"auto"``; its number of particles; and their seed."""

    method: str
    n_sim: int
    seed: list[int]

    @classmethod
    def of(
        cls, simulator: HiddenStateSimulator, structure: Structure, off_grid: str, options: Options
    ) -> "FilterSettings":
        """Check the options, and choose what they leave open."""
        method = _choose_method(structure, off_grid, options["method"])
        n_sim = options["n_sim"]
        if n_sim is None or is_auto(n_sim):
            is_guided = _is_guided(simulator, structure, method)
            guided = _PARTICLES_AT_BOUND if structure.touches.any() else _GUIDED_PARTICLES
            n_sim = guided if is_guided else _BLIND_PARTICLES
            n_sim *= 2 if max_jumps(simulator) else 1  # since half of them have jumps
        n_sim = max(
            whole_number("n_sim", n_sim, 1, MAX_ROWS), least_particles(max_jumps(simulator))
        )
        return cls(method, n_sim, seed_for("filter", options["random_seed"]))


def _choose_method(structure: Structure, off_grid: str, asked: str) -> str:
    one_of("method", asked, METHODS)
    if structure.discrete.any():
        if asked in ("grid", "particles"):
            raise ValueError(
                f"method={asked!r} needs a continuous state, but component "
                f"{structure.discrete.argmax()} moves only by jumps. Leave method out."
            )
        return "bootstrap"
    if asked == "grid" and off_grid:
        raise ValueError(f"The model cannot go on a grid: {off_grid}. Leave method out.")
    if asked == "auto" and structure.is_opaque:  # whose state may be discrete, for all we know
        return "bootstrap"
    if asked == "auto":
        return "particles" if off_grid else "grid"
    return asked


def _is_guided(simulator: HiddenStateSimulator, structure: Structure, method: str) -> bool:
    """Return whether a guide helps. It needs one smooth mode, and no kernel."""
    needs_shock = simulator.observation.columns.kind < PROBABILITIES
    is_rough = structure.defies_guide or (needs_shock & ~structure.solved_columns).any()
    return method != "bootstrap" and not is_rough


def max_jumps(simulator: HiddenStateSimulator) -> int:
    """Return the most jumps in a step."""
    return simulator.process.max_jumps if isinstance(simulator, HiddenDiffusionSimulator) else 0


def count_kernels(simulator: HiddenStateSimulator, structure: Structure) -> int:
    """Return how many columns get a kernel."""
    kinds = simulator.observation.columns.kind
    return int(((kinds < PROBABILITIES) & (kinds != DISCRETE) & ~structure.solved_columns).sum())


def make_plan(
    simulator: HiddenStateSimulator,
    data: Data,
    structure: Structure,
    codes: Ints,
    lattice: Lattice | str,
    settings: FilterSettings,
) -> Plan:
    """Return all that the kernels read, for rows with these codes."""
    roles = make_roles(simulator, data, structure, codes)
    process = make_process(simulator, data, roles.n_spares)
    model = process.model
    if structure.is_constant:
        process = process._replace(model=model._replace(burn_in=min(model.burn_in, 1)))
    n = settings.n_sim
    bandwidth = _BANDWIDTH * n ** (-1 / (count_kernels(simulator, structure) + 4))
    smooth = settings.method != "bootstrap"
    roles = roles._replace(bandwidth=min(bandwidth, _WIDEST_KERNEL))

    is_guided = _is_guided(simulator, structure, settings.method)
    blocks = make_blocks(process, n, max_jumps(simulator), is_guided)
    points = (
        make_points(process, structure, roles, blocks, settings.seed)
        if smooth
        else bootstrap_points(process, blocks)
    )
    unbounded = np.tile([-np.inf, np.inf], (model.n_carried - model.n_states, 1))
    reads_x = isinstance(simulator, StateSpaceSimulator) and simulator.takes_x(
        "initial", *(["advance"] if model.burn_in else [])
    )
    n_coordinates = count_coordinates(process)
    stays_uniform = np.zeros(n_coordinates, bool)
    if not smooth and (roles.pivots == NOT_SOLVED).all():
        # To make a uniform of a normal of a uniform would take as long as an epidemic's step.
        kinds = process.shock_kinds
        is_direct = kinds == UNIFORM
        stays_uniform[model.n_carried + np.flatnonzero(is_direct)] = True
        process = process._replace(shock_kinds=frozen(np.where(is_direct, NORMAL, kinds)))
    particles = Particles(
        *points,
        key=int(np.random.default_rng(settings.seed).integers(2**61)),
        steps=lattice_steps(0 if smooth else n_coordinates),
        stays_uniform=frozen(stays_uniform, np.int64),
        n_guided=blocks.n_guided,
        n_jumpless=blocks.n_guided + blocks.sizes[0],
        jump_owners=blocks.jump_owners,
        supports=frozen(np.vstack([structure.supports, unbounded])),
        touches=frozen(np.pad(structure.touches, (0, len(unbounded))), np.int64),
        start_reads_x=reads_x,
    )
    if settings.method != "grid" or isinstance(lattice, str):
        lattice = no_lattice(roles)
    return Plan(process, roles, particles, lattice)
