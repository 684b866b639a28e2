"""Matching the cells of a table to a network's ids."""

from collections.abc import Sequence

from tdma_gym.errors import InputError
from tdma_gym.files.tables.table import as_cell


def nodes_by_cell(node_ids: Sequence[str]) -> dict[str, int]:
    """Each node's index, under its id as a cell gives it back.

    Ids that no table can tell apart are refused, since one node would get the rows of the other.
    """
    nodes: dict[str, int] = {}
    for node, name in enumerate(node_ids):
        cell = as_cell(name)
        if not cell:
            raise InputError(f"in a table, the network's id {name!r} is an empty cell: rename it")
        if cell in nodes:
            raise InputError(
                f"a table cannot tell the network's ids {node_ids[nodes[cell]]!a} and {name!a} "
                "apart: rename one"
            )
        nodes[cell] = node
    return nodes
