"""A bound with the prices that prove it, as users get it, and its certificate."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdma_baselines.certificates.files import (
    CERTIFICATE,
    PAIRS,
    opening_tensors,
    write_tensors,
)
from tdma_baselines.certificates.recheck_traffic import BeyondRecheckerError, recheck_traffic
from tdma_gym.errors import InputError, index_array, real_array, real_number
from tdma_gym.links.matrices import Links
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats
from tdma_gym.support.paths import FilePath
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import OBJECTIVES, TOTAL, ObjectiveLike, get_objective
from tdma_gym.traffic.packets import Traffic

_EXCESS_FROM_ROUNDING = 1e-8  # as a fraction of a bound
# For each part of an instance that a bound depends on, the words for one that differs.
_OTHER_PARTS = {
    "network": "another network, or another order of its nodes or sinks",
    "traffic": "other traffic, another order of its rows, or another seed",
    "objective": "another objective or other targets",
    "links": "other links, or another seed",
}


@dataclass(frozen=True, eq=False)
class Bound:
    """An upper bound on a frame or on traffic, with the prices that prove it.

    Attributes:
        value: No schedule's utility is above this. With traffic, no policy can expect to deliver
            more worth, or to reach a higher value of the objective.
        prices: One for each node; silence costs nothing. `dual_function(net, prices, blocks)` gives
            `value` again, or a lower bound if the search for prices was cut short. With traffic
            there is one for each slot of each packet's life, packet by packet.
        kind: `"dual"` for equation (11) on the whole network, `"blocks"` for its sum over groups of
            clusters, or `"interference-free"` when each cluster stands alone. Where links keep
            groups of clusters apart, the sum over those leaves nothing out, and is `"dual"`.
        blocks: The groups of clusters that were bounded apart from each other.
        slopes, intercept: With a fair objective, the plane above it: λ for each node, and c.
            `prices` then ends with the slopes, and `dual_function` works out c again. Otherwise
            they are None and 0.
        fingerprints: With traffic, a digest of each part of the instance that it was made for.
    """

    value: float
    prices: Floats
    kind: str
    blocks: tuple[tuple[int, ...], ...]
    slopes: Floats | None = None
    intercept: float = 0.0
    fingerprints: dict[str, str] | None = field(default=None, repr=False)

    def recheck(
        self,
        net: Network,
        *,
        traffic: Traffic | None = None,
        objective: ObjectiveLike = None,
        links: Links | None = None,
    ) -> float:
        """Return the bound that the prices prove on traffic, with no trust in them or in `value`.

        The work is done by a short rechecker that shares no code with the search. The claim holds
        if the result is not above `value`, but for rounding.

        Args:
            net, traffic, objective, links: As they were given to `upper_bound`.

        Raises:
            InputError: If the bound was made for another instance. Also if it is a frame's, a slot
                has too many choices to list, or the objective is your own: `dual_function` rechecks
                those.
        """
        if traffic is None:
            raise InputError("give the traffic. A bound on a frame is rechecked by dual_function")
        instance = Instance(net, traffic, get_objective(objective), links)
        check_made_for(self, instance)
        try:
            return recheck_traffic(instance, self.prices, self.blocks)
        except BeyondRecheckerError as error:
            advice = "dual_function can recheck this bound, but with the search's own code"
            raise BeyondRecheckerError(f"{error}: {advice}") from None

    def save(self, path: FilePath) -> None:
        """Write the bound to `path` as a `.safetensors` file, which `tdma-gym recheck` reads."""
        about: dict[str, Any] = {"value": self.value, "kind": self.kind, "blocks": self.blocks}
        if self.fingerprints is not None:
            about["fingerprints"] = self.fingerprints
        if self.slopes is not None:
            about |= {"slopes": len(self.slopes), "intercept": self.intercept}
        write_tensors(path, CERTIFICATE, about, {"prices": self.prices})

    @classmethod
    def load(cls, path: FilePath) -> "Bound":
        """Open the bound saved at `path`. Its `value` is only a claim, until a recheck confirms it.

        Raises:
            InputError: If the file is not a certificate, or is that of a `PairBound`.
        """
        with opening_tensors(path, CERTIFICATE) as (about, arrays):
            if about["kind"] == PAIRS:
                raise InputError("this holds prices on pairs: use PairBound.load")
            return stored_bound(about, arrays)


def stored_bound(about: dict[str, Any], arrays: dict[str, np.ndarray]) -> Bound:
    """Return the `Bound` that a certificate file's metadata, `about`, and its arrays describe.

    Raises `InputError` if its numbers are not valid. The value is not rechecked.
    """
    prices = real_array("its prices", arrays["prices"])
    blocks = (index_array("its blocks", block).ravel().tolist() for block in about["blocks"])
    return Bound(
        value=real_number("its value", about["value"]),
        prices=prices,
        kind=str(about["kind"]),
        blocks=tuple(map(tuple, blocks)),
        slopes=prices[-about["slopes"] :] if "slopes" in about else None,
        intercept=real_number("its intercept", about.get("intercept", 0)),
        fingerprints=dict(about["fingerprints"]) if "fingerprints" in about else None,
    )


def fingerprints_of(instance: Instance) -> dict[str, str]:
    """Return a digest of each part of an instance that its bound depends on.

    They prove nothing. They only tell a referee which part is not the one that was bounded.
    """
    net, traffic, objective = instance.net, instance.traffic, instance.objective
    links = instance.changing_links
    name = objective.name if objective else TOTAL
    # A user's function has one name in Python and another in a command, so neither counts.
    kind = OBJECTIVES.index(name) if name in OBJECTIVES else -1
    return {
        "network": _digest(net.cluster, _rounded(net.snr), _rounded(net.threshold)),
        "traffic": _digest(
            traffic.node, traffic.release, traffic.deadline, _rounded(instance.worth)
        ),
        "objective": _digest(kind, _rounded(objective.targets_of(net.nodes) if objective else 0)),
        "links": _digest(_rounded(links.snr if links else 0)),
    }


def check_made_for(bound: Bound, instance: Instance) -> None:
    """Raise `InputError` if the bound was made for another network, traffic, objective or links.

    It compares the digests that the bound carries. A bound with none passes.
    """
    if bound.fingerprints is None:
        return
    for part, fingerprint in fingerprints_of(instance).items():
        if bound.fingerprints.get(part) != fingerprint:
            raise InputError(f"the certificate was made for {_OTHER_PARTS[part]}")


def check_not_exceeded(bound: float, earned: float, who: str) -> None:
    """Raise `RuntimeError` if `earned` is NaN, or above `bound` by more than rounding explains.

    Such a result must never be published. The message names `who` earned it.
    """
    if not earned <= bound + _EXCESS_FROM_ROUNDING * abs(bound) + 1e-280:
        raise RuntimeError(
            f"{who} earned {earned}, above its bound {bound}: the bound is wrong. "
            "Please report this."
        )


def _rounded(values: ArrayLike) -> Floats:
    """Return powers or weights in thousandths of a dB, which machines round alike."""
    return np.rint(1e4 * np.log10(np.maximum(values, 1e-300)))


def _digest(*whole_numbers: ArrayLike) -> str:
    """Return a short hash of these arrays of whole numbers, which is the same on any machine."""
    digest = hashlib.sha256()
    for array in whole_numbers:
        digest.update(np.asarray(array).astype("<i8").tobytes())
    return digest.hexdigest()[:16]
