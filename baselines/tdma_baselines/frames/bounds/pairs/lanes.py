"""Sixteen single-precision numbers as one value in a kernel.

The loops over labels are too short for the compiler to vectorise them well unaided. It splits these
values into whatever registers the processor has, and each lane gets the same result on any of them.
Outside a kernel they are NumPy arrays.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from tdma_gym.support.arrays import Floats
from tdma_gym.support.compiled import inline_kernel

WIDTH = 16
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
# A float's bits, read as an integer, are close to DOUBLING × (its logarithm to base 2) + ONE.
DOUBLING = 2.0**23
ONE = 127 * DOUBLING


def load(table: Floats, row: int, column: int) -> Floats:
    return table[row, column : column + WIDTH].copy()


def store(table: Floats, row: int, column: int, lanes: Floats) -> None:
    table[row, column : column + WIDTH] = lanes


def spread(number: Any) -> Floats:
    return np.full(WIDTH, number, np.float32)


def larger(one: Floats, other: Any) -> Floats:
    return np.maximum(one, other)


def smaller(one: Floats, other: Any) -> Floats:
    return np.minimum(one, other)


def whole(lanes: Floats) -> Floats:
    return np.trunc(lanes)


def with_bits(lanes: Floats) -> Floats:
    """The floats whose bits are these whole numbers."""
    return lanes.astype(np.int32).view(np.float32)


def bits_of(lanes: Floats) -> Floats:
    return lanes.view(np.int32).astype(np.float32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _teach(function: Any, kinds: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    """Let kernels call `function` on these kinds of argument. `emit` writes its instructions."""

    def typer(first: Any, second: Any = None, third: Any = None, fourth: Any = None) -> Any:
        given = [kind for kind in (first, second, third, fourth) if kind is not None]
        fits = len(given) == len(kinds) and all(map(isinstance, given, kinds))
        return result if fits else None

    type_callable(function)(lambda context: typer)
    lower_builtin(function, *kinds)(emit)


def _lanewise(instruction: Callable[..., Any]) -> Callable[..., Any]:
    """Apply an instruction to the arguments, with any plain number copied to every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = []
        for kind, value in zip(signature.args, arguments, strict=True):
            if kind != _LANES:
                number = context.cast(builder, value, kind, types.float32)
                first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
                value = builder.shuffle_vector(first, first, _INTS(None))
            operands.append(value)
        return instruction(builder, *operands)

    return emit


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    if (kind.dtype, kind.ndim, kind.layout) != (types.float32, 2, "C"):
        raise TypeError(f"lanes need a contiguous table of float32, not {kind}")
    table = context.make_array(kind)(context, builder, arguments[0])
    address = cgutils.get_item_pointer(context, builder, kind, table, arguments[1:3])
    return builder.bitcast(address, _FLOATS.as_pointer())


def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=4)


def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)
    return context.get_dummy_value()


_PLACE = (types.Array, types.Integer, types.Integer)
_teach(load, _PLACE, _LANES, _emit_load)
_teach(store, (*_PLACE, _LanesType), types.none, _emit_store)
_teach(spread, (types.Number,), _LANES, _lanewise(lambda _, x: x))
for _function, _instruction in {
    whole: lambda builder, x: builder.sitofp(builder.fptosi(x, _INTS), _FLOATS),
    with_bits: lambda builder, x: builder.bitcast(builder.fptosi(x, _INTS), _FLOATS),
    bits_of: lambda builder, x: builder.sitofp(builder.bitcast(x, _INTS), _FLOATS),
}.items():
    _teach(_function, (_LanesType,), _LANES, _lanewise(_instruction))
for _operation, _binary in {
    operator.add: ir.IRBuilder.fadd,
    operator.sub: ir.IRBuilder.fsub,
    operator.mul: ir.IRBuilder.fmul,
    larger: lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y),
    smaller: lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y),
}.items():
    _teach(_operation, (_LanesType, _LanesType), _LANES, _lanewise(_binary))
    _teach(_operation, (_LanesType, types.Number), _LANES, _lanewise(_binary))


@inline_kernel
def exp2(power: Floats) -> Floats:
    """2 to a power that is not far above 0, within 0.3%."""
    raised = larger(power, -100) + 127
    return with_bits((raised - _sag(raised)) * DOUBLING)


@inline_kernel
def log2(number: Floats) -> Floats:
    raised = bits_of(number) * (1 / DOUBLING)
    return raised + _sag(raised) - 127


@inline_kernel
def _sag(power: Floats) -> Floats:
    """How far 2^x hangs below its chord between whole numbers."""
    fraction = power - whole(power)
    return (fraction - fraction * fraction) * 0.344
