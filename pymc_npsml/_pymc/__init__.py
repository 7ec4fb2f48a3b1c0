"""The PyMC layer, which alone imports PyMC and PyTensor."""

from . import jax_dispatch  # noqa: F401, which registers itself
