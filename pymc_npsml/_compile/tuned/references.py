"""Pass large named tuples to kernels by reference.

numba passes a tuple as all of its words, and an array has seven or more. A filter's working memory
has a thousand, which would be copied at every call, and spelt out in every caller's code. So a
kernel gets a pointer in place of such a tuple, and reads the fields that it needs.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

_MOST_ARRAYS = 2  # in a tuple that is passed by value
_INDEX = ir.IntType(32)


class Reference(types.Type):
    """The type of a pointer to a named tuple, whose fields can be read but not unpacked."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")


class ReferencePointer(ir.types._TypedPointerType):  # noqa: SLF001 (llvmlite has no public one)
    """Marks a function's arguments that are references."""


@register_model(Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, ReferencePointer(manager[kind.target].get_data_type()))


def _count_arrays(kind: Any) -> int:
    if isinstance(kind, types.BaseTuple):
        return sum(map(_count_arrays, kind))
    return isinstance(kind, types.Array)


def as_passed(kind: Any) -> Any:
    """Return the type in which a kernel gets a value of this type."""
    is_large = isinstance(kind, types.BaseNamedTuple) and _count_arrays(kind) > _MOST_ARRAYS
    return Reference(kind) if is_large else kind


def refer(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Put a tuple on the stack, and return a reference to it."""
    with builder.goto_entry_block():
        pointer = builder.alloca(context.get_data_type(kind))
    context.pack_value(builder, kind, value, pointer)
    return pointer


def promise_unchanged(module: Any, size_of: Any) -> None:
    """Tell LLVM that nothing writes to a reference, so that loops read its fields only once."""
    for function in module.functions:
        for argument in function.args:
            if isinstance(argument.type, ReferencePointer):
                argument.add_attribute("noalias")
                argument.attributes.dereferenceable = size_of(argument.type.pointee)
                argument.attributes.align = 8


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        fields = kind.target.fields
        return as_passed(kind.target[fields.index(name)]) if name in fields else None


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    k = kind.target.fields.index(name)
    field = kind.target[k]
    address = builder.gep(pointer, [_INDEX(0), _INDEX(k)], inbounds=True)
    if isinstance(as_passed(field), Reference) and not isinstance(field, Reference):
        return address
    return impl_ret_borrowed(context, builder, field, context.unpack_value(builder, field, address))
