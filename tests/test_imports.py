"""The architecture, as the imports show it. Those inside functions and type checks count too."""

import ast
import graphlib
from pathlib import Path

import pytest

import pymc_npsml as npsml
from pymc_npsml._compile.cache import COMPILED_SOURCES

PACKAGE = Path(npsml.__file__).parent
LAYERS = [
    "_arrays",
    "_checks",
    "_progress",
    "_compile",
    "_numerics",
    "_graph",
    "_data",
    "_running",
    "_models",
    "_criterion",
    "_optimize",
    "_sieve",
    "_methods",
    "_inference",
    "_pymc",
    "_diagnostics",
    "_prediction",
    "datasets",
    "draws",
    "models",
    "plots",
    "__init__",
]
DOCUMENTED_NUMBA = {"carray", "cfunc", "config", "errors", "extending", "njit", "objmode", "typeof"}
DOCUMENTED_NUMBA |= {"__version__", "types", "float64", "int64", "intp", "uintp", "none"}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def resolve(path, node):
    """Yield each module that a relative import reaches, and the name taken from it, if any."""
    base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
    for alias in node.names:
        if (base / f"{alias.name}.py").exists():
            yield name_of(base / alias.name), None
        elif (base / alias.name).is_dir():
            yield name_of(base / alias.name / "__init__"), None
        else:
            yield name_of(base / "__init__" if base.is_dir() else base), alias.name


def read_imports(path):
    """Return the package's own (module, name) pairs, and the dotted names of other libraries."""
    own = set()
    foreign = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            own.update(resolve(path, node))
        elif isinstance(node, ast.ImportFrom):
            foreign.update(f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            foreign.update(alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "numba":
            foreign.add(f"numba.{node.attr}")
    return own, foreign


IMPORTS = {name_of(path): read_imports(path) for path in PACKAGE.rglob("*.py")}
GRAPH = {module: {target for target, _ in own} for module, (own, _) in IMPORTS.items()}
EDGES = [(module, target) for module, targets in GRAPH.items() for target in targets]


def layer(module):
    return module.partition(".")[0]


def users_of(*libraries):
    return {
        module
        for module, (_, foreign) in IMPORTS.items()
        if any(layer(name) in libraries for name in foreign)
    }


def test_imports_point_down():
    assert not [(a, b) for a, b in EDGES if LAYERS.index(layer(b)) > LAYERS.index(layer(a))]
    assert not users_of("pymc_npsml")  # which would escape this test


def test_there_are_no_circles():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


def test_a_circle_would_be_found():
    circular = GRAPH | {"_inference.profiles": {"_inference.result"}}
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(circular).prepare()


def test_an_underscore_is_private_to_its_module():
    names = [(module, name) for module, (own, _) in IMPORTS.items() for _, name in own]
    assert not [pair for pair in names if pair[1] and pair[1].startswith("_")]


def test_only_one_layer_imports_pymc():
    assert {layer(module) for module in users_of("pymc", "pytensor")} == {"_pymc"}


def test_only_the_tuned_backend_uses_numbas_internals():
    for module, (_, foreign) in IMPORTS.items():
        used = foreign - {"numba.core.event"}  # numba's documented Event API
        parts = {name.split(".")[1] for name in used if name.startswith("numba.")}
        assert parts <= DOCUMENTED_NUMBA or module.startswith("_compile.tuned."), module
    assert {layer(module) for module in users_of("llvmlite")} == {"_compile", "_graph"}
    outside = {a for a, b in EDGES if ".tuned." in b and ".tuned." not in a}
    assert outside == {"_compile.jit", "_graph.opaque"}


def test_the_optimiser_sees_a_criterion_only_as_a_problem():
    reaching = {
        a for a, b in EDGES if layer(a) == "_optimize" and layer(b) in ("_criterion", "_data")
    }
    assert reaching == {"_optimize.problem"}


def test_only_loading_and_the_default_likelihood_reach_a_method_from_above():
    above = ("_inference", "_pymc", "_diagnostics")
    edges = [(a, b) for a, b in EDGES if layer(a) in above and layer(b) == "_methods"]
    assert {a for a, b in edges if b != "_methods.default"} == {"_inference.loading"}


def test_the_cache_hashes_all_that_kernels_can_come_from():
    hashed = {name_of(path) for pattern in COMPILED_SOURCES for path in PACKAGE.glob(pattern)}
    decorators = {"entry", "brief_entry", "kernel", "scalar", "allocating"}
    with_kernels = {
        module for module, (own, _) in IMPORTS.items() if decorators & {name for _, name in own}
    }
    assert with_kernels <= hashed
    assert {b for a, b in EDGES if a in hashed} <= hashed
