"""The numba type of ``quads``."""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import models, register_model

LANES = 4
VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _QuadType(numba.types.Type):
    def __init__(self) -> None:
        super().__init__("Quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _QuadType) -> None:
        super().__init__(manager, kind, VECTOR)


QUAD = _QuadType()
