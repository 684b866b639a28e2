"""The one error that bad input raises, and the checks on plain values that raise it.

A check takes the `name` that its message is to call the value, and returns the value converted.
"""

import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Kind = TypeVar("Kind")


class InputError(ValueError):
    """A network, schedule, file or option that cannot be used. The message names the cause."""


class UnexpectedKeywordError(InputError, TypeError):
    """The error for an unknown keyword argument, which is a `TypeError` too.

    Its message has Python's own words, by which libraries such as TorchRL learn what a constructor
    takes.
    """


def known_keywords(kind: str, given: Iterable[str], choices: Collection[str]) -> None:
    """Raise `UnexpectedKeywordError` if a name is not among the `choices` of this `kind`."""
    unknown = [name for name in given if name not in choices]
    if unknown:
        raise UnexpectedKeywordError(
            f"unexpected keyword argument {unknown[0]!r}: "
            f"unknown {kind} {unknown[0]!r}; choose from {', '.join(choices)}"
        )


def whole_number(name: str, value: Any, least: int = 0) -> int:
    """Return `value` as an int, or raise `InputError` unless it is an integer from `least` up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def real_number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    """Return `value` as a float, or raise `InputError` unless it is finite and in the range."""
    try:
        number = float(value) if isinstance(value, numbers.Real) else math.nan
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if number < least:
        raise InputError(f"{name} must be at least {least:g}, not {number:g}")
    if number > most:
        raise InputError(f"{name} must be at most {most:g}, not {number:g}")
    return number


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a float, or raise `InputError` unless it is finite and above 0."""
    if real_number(name, value) <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, or raise `InputError` unless it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, or raise `InputError` unless it is one of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
    return value


def of_type(name: str, value: Any, kind: type[Kind]) -> Kind:
    """Return `value`, or raise `InputError` unless it is an instance of `kind`."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be of type {kind.__name__}, not {type(value).__name__}")
    return value


def float_array(name: str, value: Any) -> NDArray[np.float64]:
    """Return `value` as a new C-ordered array of floats, which may hold NaN or infinity.

    Raise `InputError`, which calls it `name`, unless it is a rectangular array of real numbers.
    """
    return _array(name, value, "biuf", "real numbers").astype(np.float64, order="C")


def real_array(name: str, value: Any) -> NDArray[np.float64]:
    """Return `value` as a new C-ordered array of floats, or raise `InputError` unless finite."""
    array = float_array(name, value)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"{name} must be finite, but holds NaN or infinity at {where}")
    return array


def index_array(name: str, value: Any) -> NDArray[np.int64]:
    """Return `value` as a new C-ordered array of integers. Floats pass only if they are whole.

    Anything else raises `InputError`, which calls the value `name`.
    """
    array = _array(name, value, "iuf", "whole numbers")
    if array.dtype.kind != "i" and not ((array == np.rint(array)) & (abs(array) < 2**53)).all():
        raise InputError(f"{name} must hold whole numbers")
    return array.astype(np.int64, order="C")


def one_for_each(name: str, values: NDArray[Any], count: int, things: str) -> NDArray[Any]:
    """Return a new array with a value for each of `count` things, from one or from one for each.

    Any other shape raises `InputError`, whose message says what the `things` are.
    """
    if values.shape not in ((), (count,)):
        raise InputError(
            f"{name} needs one number, or one for each of {count} {things}, not {values.shape}"
        )
    return np.broadcast_to(values, count).copy()


def _array(name: str, value: Any, kinds: str, expected: str) -> NDArray[Any]:
    """Return `value` as an array, or raise `InputError` unless its dtype is one of the `kinds`.

    `kinds` are NumPy's letters for them, and `expected` says the same in words, for the message.
    """
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        raise InputError(f"{name} must be a rectangular array of {expected}") from None
    if array.dtype.kind not in kinds:
        raise InputError(f"{name} must hold {expected}, not {array.dtype} values")
    return array
