"""Values for `info`, which several libraries must all accept."""

import copy
from typing import Any

import numpy as np


class _EqualToInt(type):
    """The metaclass that makes `Count == int` true. `Count` says why that is needed."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is int

    def __hash__(cls) -> int:
        return hash(int)


class Count(int, metaclass=_EqualToInt):
    """An `int` with a `dtype`.

    No ready-made integer meets all three of these demands:

    - TorchRL reads the `dtype` of every value, and an `int` has none.
    - `json` writes only an `int` or a subclass, and no class can derive from `np.int64` as well.
    - Gymnasium's own vector environments batch a value as a number only if it is NumPy's, or if
      `type(value) in [int, float, bool]`. A plain subclass would come out as an array of objects,
      so the metaclass has this one compare equal to `int`.
    """

    __slots__ = ()
    dtype = np.dtype(np.int64)


class Masks(tuple[np.ndarray, ...]):
    """A mask for each entry of a `MultiDiscrete` action.

    `MultiDiscrete.sample` takes only a tuple, and TorchRL needs it to have a `dtype`.
    """

    __slots__ = ()
    dtype = np.dtype(object)


class AgentInfo(dict[str, Any]):
    """An agent's `info`: a plain dict, but for the `items()` of its deep copies.

    TorchRL goes through those, and fails on a second mask beside the observation's and on keys
    that first appear at the last step. Other programs read both, and find them in a copy too.
    """

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[str, Any]:
        """Return a deep copy with all keys, whose `items()` lists only those that TorchRL takes."""
        return _CopiedAgentInfo({key: copy.deepcopy(self[key], memo) for key in self})


class _CopiedAgentInfo(AgentInfo):
    """A deep copy of an `AgentInfo`, whose `items()` leaves out the keys that TorchRL fails on."""

    _UNLISTED = frozenset({"action_mask", "delay", "delivered", "missed", "objective", "utility"})

    def items(self) -> Any:
        """Return the keys and values, except for the mask and those of the last step alone."""
        return {key: self[key] for key in self if key not in self._UNLISTED}.items()
