"""`read_links` and `write_links`; and `read_hopping`, for a trace that measures each channel."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tdma_gym.errors import InputError, known_keywords, of_type, one_of
from tdma_gym.files.deployments.doubts import (
    OWN_MATRICES,
    OwnDelivery,
    hopping_loss_notes,
    own_delivery,
)
from tdma_gym.files.deployments.file_options import NoChannelsError
from tdma_gym.files.networks import NetworkRequest, read_deployment
from tdma_gym.files.stored import Format, as_json
from tdma_gym.files.tables.arrays import NPY_START, is_mat, read_mat, read_npy
from tdma_gym.files.tables.text import decode, read_bytes
from tdma_gym.files.tables.wording import counted, some
from tdma_gym.links.hopping import Hopping
from tdma_gym.links.matrices import Links, check_links_size
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats
from tdma_gym.support.paths import FilePath, naming

LINKS = Format("tdma-gym-links", 1)
MAX_STORED_POWERS = 5_000_000  # so many always fit the limit on a file's size
_OPTIONAL = ("announced", "law", "channels", "offsets", "notes")
# What may stand before the first brace of JSON: a byte-order mark, the zeros of UTF-16, and space.
_BEFORE_JSON = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"
_NOT_LINKS = (
    "this is not a file of links, which is the JSON of write_links, or a .npy or .mat file with "
    "one array of (slots, nodes, clusters)"
)


def write_links(path: FilePath, net: Network, links: Links) -> None:
    """Save links as JSON, from which `read_links` gives equal ones.

    Args:
        path: The file to write, which ends in .json.
        net: The network, whose ids name the nodes and sinks.
        links: Its SNR matrix for each slot.

    Raises:
        InputError: If the file's type is another, or the links do not fit the network, or they have
            more than 5 million powers.
    """
    of_type("links", links, Links).check(net)
    one_of("file type", Path(path).suffix.lower(), [".json"])
    check_links_size(links.slots, net.nodes, net.clusters, MAX_STORED_POWERS)
    content: dict[str, Any] = {"node_ids": net.node_ids, "sink_ids": net.sink_ids}
    content |= {name: getattr(links, name) for name in _OPTIONAL}
    content["law"] = links.law and links.law._asdict()
    LINKS.write(path, content | {"snr": links.snr.tolist()})


def read_links(path: FilePath, net: Network) -> Links:
    """Read a network's SNR matrix for each slot.

    Args:
        path: The JSON of `write_links`, whose nodes and sinks go by their ids. Or a .npy or .mat
            file with linear SNRs in the shape (slots, nodes, clusters), which gives hidden links.
        net: The network that the links are for.

    Returns:
        The links, with their nodes and sinks in the network's order.

    Raises:
        InputError: If the file holds no links, or they do not fit the network.
    """
    with naming(path):
        data = read_bytes(path)
        if data.startswith(NPY_START):
            links = Links(read_npy(data))
        elif is_mat(data):
            links = _from_variables(read_mat(data), net)
        else:
            links = _from_json(_document_in(data), net)
        links.check(net)
        return links


def read_hopping(
    path: FilePath,
    net: Network,
    channels: Sequence[int] = Hopping.channels,
    offsets: Sequence[int] | None = None,
    **options: Any,
) -> Links:
    """Read the links of hopping over some channels, each with its own measured SNR matrix.

    A channel's matrix is that of `read_network` with `channel=`, delivery ratios included.

    Args:
        path: The measured trace.
        net: The network that was read from this file.
        channels: The hopping sequence; by default that of `Hopping`.
        offsets: Each cluster's channel offset. By default they are chosen to keep loud neighbours
            apart.
        **options: The keywords that `read_network` was given.

    Returns:
        The links. If the file does not tell channels apart, all have the network's own powers, and
        the links' `notes` say so.

    Raises:
        InputError: If nothing was heard on a channel, the options name one `channel`, or the file
            with these options does not give `net`.
    """
    hopping = Hopping(channels, offsets)  # type: ignore[arg-type]
    if options.get("channel") is not None:
        raise InputError("give either one channel, or channels to hop over")
    try:
        snr_by_channel, deliveries = {}, {}
        for channel in set(hopping.channels):
            snr_by_channel[channel], deliveries[channel] = _measured_on(channel, path, net, options)
        mean_snr, _ = _measured_on(None, path, net, options)
        if not np.allclose(mean_snr, net.snr, rtol=1e-9, atol=0):
            raise InputError(
                f"{path} gives other powers than the network has: pass read_hopping the options "
                "that read_network had, such as its budget"
            )
        reach = _reach_in_words(net, snr_by_channel)
        notes = [
            f"{OWN_MATRICES}, and their mean only forms the clusters. {reach}",
            *hopping_loss_notes(net, deliveries),
        ]
    except NoChannelsError:
        snr_by_channel = dict.fromkeys(hopping.channels, net.snr)
        notes = ["The file does not tell channels apart, so all have the same powers."]
    links = hopping.over(net, snr_by_channel)
    listed = ", ".join(map(str, links.offsets))
    notes.append(f"The clusters' channel offsets are {listed}.")
    return dataclasses.replace(links, notes=tuple(notes))


def _from_variables(variables: dict[str, np.ndarray], net: Network) -> Links:
    """Return the links in a .mat file's variables, which are its one array with three axes.

    None, or several such arrays, raise `InputError`. A note names the other variables.
    """
    arrays = {name: _with_axis_of_clusters(array, net) for name, array in variables.items()}
    possible = [name for name, array in arrays.items() if array.ndim == 3]
    if len(possible) > 1:
        raise InputError(f"it holds {some(possible)}, which could each be links: keep one")
    if not possible:
        shapes = [f"{name} {array.shape}" for name, array in arrays.items()]
        raise InputError(
            "links need an array of real numbers in the shape (slots, nodes, clusters), and it "
            f"has {some(shapes) or 'no such numbers'}; cells, structs and complex arrays are unread"
        )
    chosen = possible[0]
    others = [name for name in arrays if name != chosen]
    notes = (f"Read from {chosen!r}, and not from {some(others)}.",) if others else ()
    return Links(arrays[chosen], notes=notes)


def _with_axis_of_clusters(array: np.ndarray, net: Network) -> np.ndarray:
    """Put back the last axis of a single cluster's links, which MATLAB drops for having size 1."""
    if net.clusters == 1 and array.shape[1:] == (net.nodes,):
        return array[:, :, np.newaxis]
    return array


def _document_in(data: bytes) -> dict[str, Any]:
    """Return the JSON object in the bytes of a file of links.

    Raise `InputError` if it is no object with a "format" key, or has too many values.
    """
    if not data.lstrip(_BEFORE_JSON).startswith(b"{"):
        raise InputError(_NOT_LINKS)
    if (count := data.count(b",")) > 1.1 * MAX_STORED_POWERS:  # parsing would take long
        raise InputError(f"it has {count:,} values, and the limit is {MAX_STORED_POWERS:,}")
    document = as_json(decode(data)[0])
    if not isinstance(document, dict) or "format" not in document:
        raise InputError(_NOT_LINKS)
    return document


def _from_json(document: dict[str, Any], net: Network) -> Links:
    """Return the links that `write_links` saved as this document, in the network's order.

    Raise `InputError` if the document is damaged, or its ids or its shape do not fit `net`.
    """
    with LINKS.opening(document) as content:
        nodes = _indices_in_file("node", content.pop("node_ids"), net.node_ids)
        sinks = _indices_in_file("sink", content.pop("sink_ids"), net.sink_ids)
        known_keywords("key", content, ("snr", *_OPTIONAL))
        links = Links(content.pop("snr"), **content)
    links.check(net)
    offsets = links.offsets and tuple(links.offsets[sink] for sink in sinks)
    return dataclasses.replace(links, snr=links.snr[:, nodes][..., sinks], offsets=offsets)


def _measured_on(
    channel: int | None, path: FilePath, net: Network, options: dict[str, Any]
) -> tuple[Floats, OwnDelivery]:
    """Read a trace again, and return its SNR matrix and delivery ratios on one channel.

    A `channel` of None averages all channels. `options` are keywords of `read_network`, but the
    sinks and the nodes stay those of `net`, whatever they say.
    """
    changed = {"channel": channel, "sinks": net.sink_ids, "clusters": None, "slots": None}
    arguments: dict[str, Any] = {"threshold_db": net.threshold_db, **options, **changed}
    found, survey = read_deployment(path, NetworkRequest(**arguments))
    assert survey is not None  # a saved network refuses to be given sinks
    with naming(path):
        snr = found.snr[_indices_in_file("node", found.node_ids, net.node_ids)]
    return snr, own_delivery(survey, net, snr)


def _reach_in_words(net: Network, snr_by_channel: dict[int, Floats]) -> str:
    """Return a sentence on which nodes cannot reach their sink on some channel."""
    own = np.array([snr[np.arange(net.nodes), net.cluster] for snr in snr_by_channel.values()])
    weak = [net.node_ids[node] for node in np.flatnonzero((own < net.threshold).any(axis=0))]
    if not weak:
        return "Every node reaches its sink on every channel."
    return f"On some channels, {counted(len(weak), 'node')} cannot reach the sink: {some(weak)}."


def _indices_in_file(kind: str, stored: Sequence[object], wanted: Sequence[str]) -> list[int]:
    """Return the index of each `wanted` id among the ids that are `stored` in a file.

    Unless both have the same ids, raise `InputError`, which calls them `kind`: "node" or "sink".
    """
    index_of = {str(name): index for index, name in enumerate(stored)}
    if missing := [name for name in wanted if name not in index_of]:
        raise InputError(f"it lacks the network's {kind} {missing[0]!r}")
    if len(stored) != len(wanted):
        raise InputError(f"it has {counted(len(stored), kind)}, and the network {len(wanted)}")
    return [index_of[name] for name in wanted]
