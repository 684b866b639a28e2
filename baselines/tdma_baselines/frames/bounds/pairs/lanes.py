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
    """Return a copy of the `WIDTH` entries of a row from `column` on."""
    return array[row, column : column + WIDTH].copy()


def store(array: Floats, row: int, column: int, lanes: Floats) -> None:
    """Write `lanes`, a vector of `WIDTH` floats, to a row of `array` from `column` on."""
    array[row, column : column + WIDTH] = lanes


def spread(number: float) -> Floats:
    """Return a vector of `WIDTH` single-precision floats that all equal this number."""
    return np.full(WIDTH, number, np.float32)


def larger(one: Floats, other: Floats | float) -> Floats:
    """Return the larger of two vectors, or of a vector and a number, entry by entry."""
    return np.maximum(one, other)


def smaller(one: Floats, other: Floats | float) -> Floats:
    """Return the smaller of two vectors, or of a vector and a number, entry by entry."""
    return np.minimum(one, other)


def whole(lanes: Floats) -> Floats:
    """Return each entry of a vector rounded towards zero."""
    return np.trunc(lanes)


def with_bits(lanes: Floats) -> Floats:
    """Return the floats whose bit patterns are these whole numbers."""
    return lanes.astype(np.int32).view(np.float32)


def bits_of(lanes: Floats) -> Floats:
    """Return each entry's bit pattern, read as a whole number and then rounded to a float."""
    return lanes.view(np.int32).astype(np.float32)


class _LanesType(types.Type):
    """Numba's type for a value of `WIDTH` lanes."""

    def __init__(self) -> None:
        """Give Numba's type for a vector of `WIDTH` floats the name "Lanes"."""
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """The form in which Numba stores lanes: one LLVM vector of floats."""

    def __init__(self, manager: DataModelManager, kind: _LanesType) -> None:
        """Tell Numba to store a value of this type as one LLVM vector of `WIDTH` floats."""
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
    """Return a Numba code generator that applies a vector instruction to a call's arguments."""

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        """Emit the vector instruction, with any plain number first copied to a whole vector."""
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
    """Emit a pointer to `WIDTH` floats at the (array, row, column) that the arguments begin with.

    Raises `TypeError` unless the array is a C-contiguous matrix of float32.
    """
    kind = signature.args[0]
    if (kind.dtype, kind.ndim, kind.layout) != (types.float32, 2, "C"):
        raise TypeError(f"lanes need a contiguous array of float32, not {kind}")
    array = context.make_array(kind)(context, builder, arguments[0])
    address = cgutils.get_item_pointer(context, builder, kind, array, arguments[1:3])
    return builder.bitcast(address, _FLOATS.as_pointer())


def _emit_load(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Emit the instruction that reads `WIDTH` floats at the arguments' (array, row, column)."""
    return builder.load(_address(context, builder, signature, arguments), align=4)


def _emit_store(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Emit the instruction that writes the last argument, a vector, at (array, row, column)."""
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
    """Return 2 to the power of each entry, within 0.3%.

    A power under −100 counts as −100, and none may be far above 0.
    """
    raised = larger(power, _LEAST_POWER) + _BIAS
    return with_bits((raised - _below_chord(raised)) * DOUBLING)


@inline_kernel
def log2(number: Floats) -> Floats:
    """Return roughly the logarithm to base 2 of each entry of a vector, from its bit pattern."""
    raised = bits_of(number) * (1 / DOUBLING)
    return raised + _below_chord(raised) - _BIAS


@inline_kernel
def _below_chord(power: Floats) -> Floats:
    """Return how far 2^x is below its chord from 0 to 1, where x is the power's fractional part."""
    fraction = power - whole(power)
    return (fraction - fraction * fraction) * _BULGE
