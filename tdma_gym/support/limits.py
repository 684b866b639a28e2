"""Sizes past which input is refused, before anything large is allocated."""

from tdma_gym.errors import InputError

MAX_NODES = 5_000
MAX_CLUSTERS = 500
MAX_RADIOS = MAX_NODES + MAX_CLUSTERS
# Solvers and environments hold lookups of (clusters × slots)² entries.
MAX_CANDIDATES = 6_000
MAX_FILE_BYTES = 128 * 2**20
MAX_UNPACKED_BYTES = 256 * 2**20
MAX_LINE_CHARACTERS = 2**20
MAX_JSON_FIELDS = 1_000


def check_radios(count: int, row: int | None = None) -> None:
    """Raise `InputError` if a file has more radios than any network, naming the `row` if given.

    It is for a file in which it is not yet settled which radios are sinks.
    """
    if count > MAX_RADIOS:
        where = "" if row is None else f"row {row}: "
        raise InputError(f"{where}too many nodes; the limit is {MAX_NODES:,}")


def check_size(nodes: int, clusters: int = 1, slots: int = 1) -> None:
    """Raise `InputError` if a network would have too many nodes, clusters or candidates."""
    for name, size, limit in (
        ("nodes", nodes, MAX_NODES),
        ("clusters", clusters, MAX_CLUSTERS),
        ("clusters × slots", clusters * slots, MAX_CANDIDATES),
    ):
        if size > limit:
            raise InputError(f"too many {name}: {size:,}, and the limit is {limit:,}")
