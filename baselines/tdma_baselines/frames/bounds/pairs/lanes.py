"""Sixteen single-precision numbers, or *lanes*, as one value in a kernel.

The loops over labels are too short for the compiler to vectorise them well unaided. It splits these
values into whatever registers the processor has, and each lane gets the same result on any of them.

The first functions below say in NumPy what each operation does, and run outside a kernel. The
middle of the file teaches Numba the same operations as vector instructions.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from tdma_gym.support.arrays import Floats
from tdma_gym.support.compiled import inline_kernel

WIDTH = 16
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
# A float's bits, read as an integer, are close to DOUBLING × (its logarithm to base 2) + ONE.
DOUBLING = 2.0**23
_BIAS = 127  # of a float's exponent
ONE = _BIAS * DOUBLING
_LEAST_POWER = -100  # well above that of the smallest normal float
_BULGE = 0.344  # from 0 to 1, 2^x is close to 1 + x − _BULGE × (x − x²)

# Writes the instructions for one call, and returns its result.
_Emitter = Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value]


def load(array: Floats, row: int, column: int) -> Floats:
    """Return the `WIDTH` entries of a row from `column` on, as lanes."""
    return array[row, column : column + WIDTH].copy()


def store(array: Floats, row: int, column: int, lanes: Floats) -> None:
    """Write lanes to the `WIDTH` entries of a row from `column` on."""
    array[row, column : column + WIDTH] = lanes


def spread(number: float) -> Floats:
    """Return lanes that all hold this number."""
    return np.full(WIDTH, number, np.float32)


def larger(one: Floats, other: Floats | float) -> Floats:
    """Return the larger of two values, lane by lane."""
    return np.maximum(one, other)


def smaller(one: Floats, other: Floats | float) -> Floats:
    """Return the smaller of two values, lane by lane."""
    return np.minimum(one, other)


def whole(lanes: Floats) -> Floats:
    """Return each lane rounded towards zero."""
    return np.trunc(lanes)


def with_bits(lanes: Floats) -> Floats:
    """Return the floats whose bit patterns are these whole numbers."""
    return lanes.astype(np.int32).view(np.float32)


def bits_of(lanes: Floats) -> Floats:
    """Return each lane's bit pattern, read as a whole number."""
    return lanes.view(np.int32).astype(np.float32)


class _LanesType(types.Type):
    """Numba's type for a value of `WIDTH` lanes."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """The form in which Numba stores lanes: one LLVM vector of floats."""

    def __init__(self, manager: DataModelManager, kind: _LanesType) -> None:
        super().__init__(manager, kind, _FLOATS)


def _teach(
    function: Callable[..., Any], kinds: tuple[type, ...], result: types.Type, emit: _Emitter
) -> None:
    """Let kernels call `function` on these kinds of argument. `emit` writes its instructions."""

    def typer(
        first: types.Type,
        second: types.Type | None = None,
        third: types.Type | None = None,
        fourth: types.Type | None = None,
    ) -> types.Type | None:
        """Return the type of the result for arguments of these types: None if they do not fit."""
        given = [kind for kind in (first, second, third, fourth) if kind is not None]
        fits = len(given) == len(kinds) and all(map(isinstance, given, kinds))
        return result if fits else None

    type_callable(function)(lambda context: typer)
    lower_builtin(function, *kinds)(emit)


def _lanewise(instruction: Callable[..., ir.Value]) -> _Emitter:
    """Return an emitter that applies a vector instruction to a call's arguments."""

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        """Emit the instruction, with any plain number first copied to every lane."""
        operands = []
        for kind, value in zip(signature.args, arguments, strict=True):
            if kind != _LANES:
                number = context.cast(builder, value, kind, types.float32)
                first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
                value = builder.shuffle_vector(first, first, _INTS(None))
            operands.append(value)
        return instruction(builder, *operands)

    return emit


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Emit a pointer to the lanes at the (array, row, column) that the arguments begin with."""
    kind = signature.args[0]
    if (kind.dtype, kind.ndim, kind.layout) != (types.float32, 2, "C"):
        raise TypeError(f"lanes need a contiguous array of float32, not {kind}")
    array = context.make_array(kind)(context, builder, arguments[0])
    address = cgutils.get_item_pointer(context, builder, kind, array, arguments[1:3])
    return builder.bitcast(address, _FLOATS.as_pointer())


def _emit_load(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Emit the vector instruction for `load`."""
    return builder.load(_address(context, builder, signature, arguments), align=4)


def _emit_store(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Emit the vector instruction for `store`."""
    builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)
    return context.get_dummy_value()


_POSITION = (types.Array, types.Integer, types.Integer)
_teach(load, _POSITION, _LANES, _emit_load)
_teach(store, (*_POSITION, _LanesType), types.none, _emit_store)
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
    """Return 2 to the power of each lane, within 0.3%. No power may be far above 0."""
    raised = larger(power, _LEAST_POWER) + _BIAS
    return with_bits((raised - _below_chord(raised)) * DOUBLING)


@inline_kernel
def log2(number: Floats) -> Floats:
    """Return roughly the logarithm to base 2 of each lane, from its bit pattern."""
    raised = bits_of(number) * (1 / DOUBLING)
    return raised + _below_chord(raised) - _BIAS


@inline_kernel
def _below_chord(power: Floats) -> Floats:
    """Return how far 2^x is below its chord from 0 to 1, where x is the power's fractional part."""
    fraction = power - whole(power)
    return (fraction - fraction * fraction) * _BULGE
