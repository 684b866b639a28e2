"""From a survey to a network: settle the sinks, form the clusters, say what was assumed."""

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdma_gym.errors import InputError, whole_number
from tdma_gym.files.deployments.doubts import loss_notes, own_delivery, route_notes
from tdma_gym.files.deployments.forming.checks import id_notes, reach_notes, warnings_about
from tdma_gym.files.deployments.forming.clustering import UNDECIDED, choose_sinks, join_sinks
from tdma_gym.files.deployments.survey import Survey, likeness
from tdma_gym.files.tables.wording import some
from tdma_gym.networks.network import Network
from tdma_gym.networks.propagation import LinkBudget
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.caller import option
from tdma_gym.support.limits import check_size


class FormingOptions(NamedTuple):
    """The arguments of `read_network` that say how a survey becomes a network."""

    clusters: int | None
    sinks: list[str] | None
    slots: int | None
    budget: LinkBudget
    threshold_db: float
    unheard_dbm: float | None


def form_network(survey: Survey, options: FormingOptions) -> Network:
    """Return the network of the radios that a file describes, with its sinks and clusters.

    Its notes list all that is assumed or in doubt; `survey` may gain one too. Raise `InputError` if
    the sinks cannot be settled, or the nodes do not fit the slots.
    """
    sinks = np.array(_settle_sinks(survey, options.clusters, options.sinks))
    nodes = np.setdiff1d(np.arange(len(survey.ids)), sinks)
    cluster = _form_clusters(survey, nodes, sinks, options.slots)
    snr = survey.snr(sinks, options.budget)[nodes]
    ids, positions = np.array(survey.ids, object), survey.positions
    reaches = snr >= 10 ** (options.threshold_db / 10)
    notes = [
        *survey.notes,
        *reach_notes(reaches, cluster, ids[nodes]),
        *id_notes(survey.ids),
        *warnings_about(positions, reaches, cluster),
    ]
    if positions is None:
        notes.insert(0, _unheard_note(survey, snr, options.budget, options.unheard_dbm))
        if options.unheard_dbm is not None:
            snr[snr == 0] = 10 ** ((options.unheard_dbm - options.budget.noise_dbm) / 10)
    else:
        notes.insert(0, f"Link budget: {options.budget}.")
    net = Network(
        snr,
        cluster,
        options.slots,
        options.threshold_db,
        node_ids=ids[nodes],
        sink_ids=ids[sinks],
        node_positions=None if positions is None else positions[nodes],
        sink_positions=None if positions is None else positions[sinks],
        notes=notes,
    )
    doubts = [*loss_notes(net, own_delivery(survey, net, net.snr)), *route_notes(survey, net)]
    return net.replace(notes=[*notes, *doubts]) if doubts else net


def _form_clusters(survey: Survey, nodes: Ints, sinks: Ints, slots: int | None) -> Ints:
    """Return each node's cluster: the file's, or else that of its best sink with room.

    Raise `InputError` if there are no nodes, the file's clusters do not match the sinks, or the
    nodes do not fit the `slots`.
    """
    if not len(nodes):
        raise InputError("every row is a sink, so there are no nodes to schedule")
    check_size(len(nodes), len(sinks), 1 if slots is None else whole_number("slots", slots, 1))
    given = _given_clusters(survey, sinks)[nodes]
    if slots is not None and survey.labels is not None:
        _check_room(survey, nodes, given, slots)
    return join_sinks(survey.cost(sinks)[nodes], given, slots)


def _settle_sinks(
    survey: Survey, clusters: int | None, named: Sequence[str | int] | None
) -> list[int]:
    """Return the indices of the radios that are sinks.

    They are those that the caller names, else those that the file marks, else the most central of
    each of the file's clusters, else the best `clusters` of all radios. The last two ways add a
    note to `survey`. Raise `InputError` if nothing settles the sinks, an id is unknown, or their
    number is not `clusters`.
    """
    if clusters is not None:
        check_size(1, whole_number("clusters", clusters, 1))
    labels = np.array(survey.labels or [], object)
    if named is not None:
        sinks = _find_sinks(survey, named)
    elif survey.sinks:
        sinks = survey.sinks
    elif len(labels):
        names = [name for name in dict.fromkeys(labels) if name]
        check_size(1, len(names))
        sinks = [choose_sinks(survey, 1, np.flatnonzero(labels == name))[0] for name in names]
        survey.notes.append(
            "No sinks are marked, so each cluster's most central radio is its sink."
        )
    elif clusters is None:
        by_count = option("clusters", "K", python="clusters=K")
        by_id = option("sinks", ["ID", ...])
        raise InputError(f"the file marks no sinks: give {by_count} or {by_id}")
    elif clusters >= len(survey.ids):
        raise InputError(f"{len(survey.ids)} radios are too few for {clusters} sinks and any node")
    else:
        sinks = choose_sinks(survey, clusters)
        survey.notes.append(f"{clusters} of the {len(survey.ids)} radios were chosen as sinks.")
    if clusters not in (None, len(sinks)):
        source = "the file has" if named is None else "the sinks given make"
        raise InputError(f"{clusters} clusters were asked for, but {source} {len(sinks)}")
    return sinks


def sink_names(named: Sequence[str | int]) -> list[str]:
    """Return the sinks' ids as clean text, from a list, one id, or ids joined by commas."""
    listed = str(named).split(",") if isinstance(named, str | int) else named
    return [unicodedata.normalize("NFC", str(name).strip()) for name in listed]


def _find_sinks(survey: Survey, named: Sequence[str | int]) -> list[int]:
    """Return the index of each named radio. Raise `InputError` for an unknown or repeated id.

    An empty list raises it too.
    """
    index_of = {name: index for index, name in enumerate(survey.ids)}
    names = sink_names(named)
    for position, name in enumerate(names):
        if name not in index_of:
            alike = [other for other in survey.ids if likeness(other) == likeness(name)]
            hint = f"but there is {alike[0]!r}" if alike else f"only {some(survey.ids)}"
            raise InputError(f"unknown sink {name!r}: no row has that id, {hint}")
        if name in names[:position]:
            raise InputError(f"the sink {name!r} is given twice")
    if not names:
        raise InputError("the list of sinks is empty")
    return [index_of[name] for name in names]


def _given_clusters(survey: Survey, sinks: Ints) -> Ints:
    """Return the index in `sinks` of the cluster that the file gives each radio, or `UNDECIDED`.

    A sink for which the file names no cluster has one named by its id. A cluster with no sink, or
    with two, raises `InputError`.
    """
    if survey.labels is None:
        return np.full(len(survey.ids), UNDECIDED)
    index_of: dict[str, int] = {}
    for index, sink in enumerate(sinks):
        label = survey.labels[sink] or survey.ids[sink]
        if index_of.setdefault(label, index) != index:
            raise InputError(f"row {survey.rows[sink]}: cluster {label!r} has a second sink")
    for row, label in zip(survey.rows, survey.labels, strict=True):
        if label and label not in index_of:
            raise InputError(f"row {row}: unknown sink: cluster {label!r} has none")
    return np.array([index_of.get(label, UNDECIDED) for label in survey.labels])


def _check_room(survey: Survey, nodes: Ints, given: Ints, slots: int) -> None:
    """Raise `InputError` if the file puts more nodes in one cluster than there are slots."""
    for cluster in range(given.max() + 1):
        in_cluster = nodes[given == cluster]
        if len(in_cluster) > slots:
            raise InputError(
                f"row {survey.rows[in_cluster[slots]]}: more nodes than slots: its cluster has "
                f"{len(in_cluster)} nodes for {slots} slots"
            )


def _unheard_note(survey: Survey, snr: Floats, budget: LinkBudget, dbm: float | None) -> str:
    """Return the note on how many links were never heard, and on the power assumed for them."""
    possible = len(survey.ids) * (len(survey.ids) - 1)
    unheard = possible - sum(len(senders) for senders, _ in survey.heard.values())
    assumed = f"no signal and no interference ({option('unheard_dbm')} sets a level)"
    return (
        f"Noise {budget.noise_dbm:g} dBm. {unheard:,} of {possible:,} links were never heard, "
        f"among them {np.count_nonzero(snr == 0):,} of the {snr.size:,} from a node to a sink; "
        f"those are taken as {assumed if dbm is None else f'{dbm:g} dBm'}."
    )
