"""A program written against a release's functions, classes and arguments keeps working.

``stored/released.txt`` has a line for each promise. Lines are added, and never changed or removed::

    fit(criterion, start=None, *, fixed=None)     a callable and its parameters
    Fit.params                                    a field or a property
    SNPMD is a Surrogate                          any other fact

Everything is reached as a user reaches it, so classes may move and be renamed in private. One that
has no public name is known by a label in angle brackets.
"""

import ast
import inspect
import pkgutil
import warnings
from inspect import Parameter
from types import ModuleType

import pymc as pm
import pytest

import pymc_npsml as npsml

from .common import AR1, AR_TRUTH, NOISY, NOISY_TRUTH, STORED, ar_data

RECORD = [
    line
    for line in (STORED / "released.txt").read_text("utf-8").splitlines()
    if line and not line.startswith("#")
]
MAY_BECOME = {
    Parameter.POSITIONAL_ONLY: (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD),
    Parameter.POSITIONAL_OR_KEYWORD: (Parameter.POSITIONAL_OR_KEYWORD,),
    Parameter.VAR_POSITIONAL: (Parameter.VAR_POSITIONAL,),
    Parameter.KEYWORD_ONLY: (Parameter.KEYWORD_ONLY, Parameter.POSITIONAL_OR_KEYWORD),
    Parameter.VAR_KEYWORD: (Parameter.VAR_KEYWORD,),
}
STARRED = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def public_objects():
    """Return an instance of each public class, and of each class that is only returned."""
    y = ar_data(40)
    likelihood = npsml.NPSML(AR1, y)
    result = npsml.fit(likelihood)
    ma1 = npsml.models.ma1()
    vasicek = npsml.models.vasicek()
    loaded = npsml.load(STORED / "surrogate-1.npz")
    with pm.Model():
        npsml.SimulatedLikelihood("y", AR1, AR_TRUTH | {"mu": pm.Normal("mu")}, observed=y)
        calibration = npsml.sbc(n_samples=10, draws=20, tune=20, progressbar=False)
    return {
        "Transition": AR1,
        "Diffusion": vasicek,
        "Jumps": npsml.Jumps(lambda theta, y, t: 1.0, lambda theta, y, t, eps: eps[0]),
        "StateSpace": NOISY,
        "BlackBox": npsml.BlackBox(lambda theta, size, rng: rng.random(size), {"a": (0, 1)}),
        "Continuous": npsml.Continuous(),
        "Discrete": npsml.Discrete(),
        "Threshold": npsml.Threshold(),
        "Choice": npsml.Choice(2),
        "Probabilities": npsml.Probabilities(2),
        "Family": npsml.Family("poisson"),
        "Outliers": npsml.Outliers(0.1, (0, 1)),
        "NPSML": likelihood,
        "ParticleFilter": npsml.ParticleFilter(ma1, y),
        "SNE": npsml.SNE(AR1, y, n_sim=8),
        "SNM": npsml.SNM(AR1, y, n_sim=8),
        "SNPMD": npsml.SNPMD(ma1, y, n_points=16, n_boot=0, progressbar=False),
        "Surrogate": npsml.Surrogate(likelihood, result.conf_int(), n_points=40, progressbar=False),
        "Fit": result,
        "SimulationWarning": npsml.SimulationWarning(),
        "Diagnosis": npsml.diagnose(result),
        "Recovery": npsml.recover(AR1, AR_TRUTH, 40, n_samples=2, progressbar=False),
        "Calibration": calibration,
        "TestResult": result.wald_test({"rho": 0.5}),
        "<observed_as>": vasicek.observed_as(lambda theta, y, t: y),
        "<first_passage>": npsml.models.ddm(),
        "<limited-information NPSML>": npsml.NPSML(NOISY, NOISY.simulate(NOISY_TRUTH, 40), n_sim=8),
        "<loaded Fit>": npsml.load(STORED / "fit-1.npz"),
        "<loaded SNPMD>": npsml.load(STORED / "snpmd-1.npz"),
        "<loaded Surrogate>": loaded,
        "<loaded Surrogate's model>": loaded.model,
    }


def describe_call(name, function):
    signature = inspect.signature(function)
    bare = [p.replace(annotation=Parameter.empty) for p in signature.parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def exposed_names(module):
    """Return ``__all__``, and whatever else without an underscore the module itself defines."""
    names = {submodule.name for submodule in pkgutil.iter_modules(getattr(module, "__path__", []))}
    for name, value in vars(module).items():
        if getattr(value, "__module__", None) == module.__name__:
            names.add(name)
    return sorted({*module.__all__, *(name for name in names if not name.startswith("_"))})


def describe_module(module, prefix=""):
    for name in exposed_names(module):
        value = getattr(module, name, None)
        if name in module.__all__:
            yield f"{prefix}{name} is in __all__"
        if isinstance(value, ModuleType) and hasattr(value, "__all__"):
            yield from describe_module(value, f"{prefix}{name}.")
        elif callable(value) and value not in (npsml.Fit, npsml.SimulationWarning):
            yield describe_call(prefix + name, value)
        else:  # only `fit` builds a Fit, and a warning's constructor is Python's own
            yield prefix + name


def describe_object(label, instance):
    classes = [getattr(npsml, name) for name in npsml.__all__]
    for kind in [*filter(inspect.isclass, classes), UserWarning, tuple]:
        if isinstance(instance, kind) and kind.__name__ != label:
            yield f"{label} is a {kind.__name__}"
    if isinstance(instance, tuple):
        yield f"{label} unpacks to {', '.join(instance._fields)}"
    if callable(instance):
        yield describe_call(f"{label}.__call__", instance)
    built_in = [base for base in type(instance).__mro__ if base.__module__ == "builtins"]
    for name in dir(instance):
        if name.startswith("_") or any(hasattr(base, name) for base in built_in):
            continue
        member = getattr(type(instance), name, None)
        if inspect.isfunction(member) or inspect.ismethod(member):
            yield describe_call(f"{label}.{name}", getattr(instance, name))
        else:
            yield f"{label}.{name}"


@pytest.fixture(scope="module")
def surface():
    """The lines that describe the package as it is now."""
    with warnings.catch_warnings(action="ignore"):
        objects = public_objects()  # from so little data that they warn
    for name in npsml.__all__:
        if inspect.isclass(kind := getattr(npsml, name)):
            assert isinstance(objects.get(name), kind), f"Add a {name} to public_objects."
    lines = list(describe_module(npsml))
    for label, instance in objects.items():
        lines += describe_object(label, instance)
    return lines


def name_in(line):
    return line.partition("(")[0]


def parameters_in(line):
    """Return a line's parameters by name, with each default as text; None if it has no call."""
    if "(" not in line:
        return None
    arguments = ast.parse(f"def f{line[line.index('(') :]}: pass").body[0].args
    positional = [(a, Parameter.POSITIONAL_ONLY) for a in arguments.posonlyargs]
    positional += [(a, Parameter.POSITIONAL_OR_KEYWORD) for a in arguments.args]
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    found = [(*pair, default) for pair, default in zip(positional, defaults, strict=True)]
    found.append((arguments.vararg, Parameter.VAR_POSITIONAL, None))
    for argument, default in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True):
        found.append((argument, Parameter.KEYWORD_ONLY, default))
    found.append((arguments.kwarg, Parameter.VAR_KEYWORD, None))
    return {
        a.arg: Parameter(a.arg, kind, default=ast.unparse(default) if default else Parameter.empty)
        for a, kind, default in found
        if a is not None
    }


def broken_calls(old, new):
    """Yield each way in which a call that suits the old parameters could go wrong with the new."""
    for position, (name, before) in enumerate(old.items()):
        after = new.get(name)
        if after is None:
            yield f"{name} is gone"
            continue
        if after.kind not in MAY_BECOME[before.kind]:
            yield f"{name} has become {after.kind.description}"
        elif before.kind <= Parameter.VAR_POSITIONAL and list(new).index(name) != position:
            yield f"{name} has moved"
        if before.default is not Parameter.empty and after.default != before.default:
            yield f"{name} no longer defaults to {before.default}"
    for name, after in new.items():
        if name not in old and after.default is Parameter.empty and after.kind not in STARRED:
            yield f"{name} is new and required"


def broken_promises(record, surface):
    """Return what the record has and the surface does not keep."""
    current = {name_in(line): parameters_in(line) for line in surface}
    broken = []
    for line in record:
        name = name_in(line)
        old = parameters_in(line)
        if name not in current:
            broken.append(f"{name}: no longer holds")
        elif (old is None) != (current[name] is None):
            broken.append(f"{name}: has changed between an attribute and a callable")
        elif old is not None:
            broken += [f"{name}: {fault}" for fault in broken_calls(old, current[name])]
    return broken


def not_on_record(record, surface):
    """Return the lines with a name or an argument that the record lacks.

    An object that is on record as an instance of a class may have all that the class has.
    """
    known = {}
    for line in record:
        known.setdefault(name_in(line), set()).update(parameters_in(line) or ())
    for label, _, kind in (line.partition(" is a ") for line in record if " is a " in line):
        for name in [name for name in known if name.startswith(f"{kind}.")]:
            known.setdefault(label + name.removeprefix(kind), set()).update(known[name])
    return [
        line
        for line in surface
        if name_in(line) not in known or set(parameters_in(line) or ()) - known[name_in(line)]
    ]


def test_everything_that_was_released_still_works(surface):
    broken = broken_promises(RECORD, surface)
    assert not broken, "Programs written for a release would break:\n" + "\n".join(broken)


def test_nothing_is_public_by_accident(surface):
    lines = not_on_record(RECORD, surface)
    assert not lines, (
        "These are public, but not on record. Give an internal name a leading underscore. If it is "
        "meant to stay for good, add its line to tests/stored/released.txt, and keep the lines "
        "that are there:\n" + "\n".join(lines)
    )


RELEASE = ["f(a, b=1, *, c='x', **rest)", "A.size", "A.save(path)", "B is a A"]


def release_with(old, new):
    return [line.replace(old, new) for line in RELEASE]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("A.size", "A.length", "A.size: no longer holds"),
        ("B is a A", "B", "B is a A: no longer holds"),
        ("A.size", "A.size()", "between an attribute and a callable"),
        ("A.save(path)", "A.save", "between an attribute and a callable"),
        ("b=1, ", "", "b is gone"),
        ("c='x'", "d='x'", "c is gone"),
        (", **rest", "", "rest is gone"),
        ("**rest", "rest=None", "rest has become keyword-only"),
        ("b=1", "d=0, b=1", "b has moved"),
        ("b=1, *", "*, b=1", "b has become keyword-only"),
        ("(a,", "(a, /,", "a has become positional-only"),
        ("c='x'", "c='x', d", "d is new and required"),
        ("b=1", "b", "b no longer defaults to 1"),
        ("c='x'", "c='y'", "c no longer defaults to 'x'"),
    ],
)
def test_a_break_is_found(old, new, message):
    assert message in "\n".join(broken_promises(RELEASE, release_with(old, new)))


@pytest.mark.parametrize(
    ("old", "new", "unrecorded"),
    [
        ("b=1", "b=1, d=None", True),
        ("c='x'", "d=0, c='x'", True),
        ("(path)", "(path, **options)", True),
        ("(path)", "(path=None)", False),
        ("*, c='x'", "c='x'", False),
    ],
)
def test_arguments_may_grow(old, new, unrecorded):
    grown = release_with(old, new)
    assert not broken_promises(RELEASE, grown)
    assert bool(not_on_record(RELEASE, grown)) == unrecorded
    assert not not_on_record(RELEASE + grown, grown)


def test_names_may_grow_but_must_be_recorded():
    grown = [*RELEASE, "g(a)", "A.cache", "B.save(path)"]
    assert not broken_promises(RELEASE, grown)
    assert not_on_record(RELEASE, grown) == ["g(a)", "A.cache"]
