"""`get_links`: from anything that stands for links, to `Links` or the model that draws them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdma_gym.errors import InputError, known_keywords
from tdma_gym.links.drift import Drift
from tdma_gym.links.hopping import Hopping
from tdma_gym.links.matrices import Links
from tdma_gym.links.model import LinkModel, OwnModel
from tdma_gym.networks.network import Network
from tdma_gym.support.importing import import_object

MODELS: dict[str, LinkModel] = {"drift": Drift(), "hopping": Hopping()}
LinkSource = Links | LinkModel | None  # None for links that never change
LinksFunction = Callable[[Network, int, np.random.Generator], Links | ArrayLike]
LinksLike = str | Mapping[str, Any] | LinksFunction | ArrayLike | LinkSource


def get_links(links: LinksLike = "drift", **parameters: Any) -> Any:
    """Return the model of changing links that a name, a dict or your own function stands for.

    Args:
        links: `drift` or `hopping`; a dict of such a `name` and its parameters; your own function
            of (net, horizon, rng), also as `module:attribute`; or `Links`, their array, or None.
            Defaults to `drift`.
        **parameters: For `drift`: `sigma_db`, a link's standard deviation in dB (default 6), and
            `coherence`, the slots in which its correlation falls to 1 / e (default 10). For
            `hopping`: `channels`, the sequence (default 15, 25, 26, 20), and `offsets`, one for
            each cluster (by default chosen to keep loud neighbours apart).

    Returns:
        A model, whose `sample(net, horizon, seed)` gives `Links`. But `Links`, or their array,
        come back as `Links`, and None as None.

    Raises:
        InputError: If the name or a parameter is unknown, a value is out of range, or the
            function cannot be imported.
    """
    if isinstance(links, Mapping):
        parameters = {**links, **parameters}
        links = parameters.pop("name", "")
    found: Any = _resolve(links)
    known_keywords("parameter of these links", parameters, link_parameters(found))
    return dataclasses.replace(found, **parameters) if parameters else found


def link_parameters(source: LinkSource) -> list[str]:
    """Return the names of a built-in link model's parameters. Any other source has none."""
    if not isinstance(source, Drift | Hopping):
        return []
    return [field.name for field in dataclasses.fields(source)]


def draw_links(
    source: LinkSource, net: Network, horizon: int, rng: np.random.Generator
) -> Links | None:
    """Return one episode's links: a fresh draw if `source` is a model, and else `source` itself."""
    return source.sample(net, horizon, rng) if isinstance(source, LinkModel) else source


def fixed_links(given: LinksLike) -> Links | None:
    """Return what is given as `Links` or None, and raise `InputError` if it is a model of them."""
    found = _resolve(given)
    if isinstance(found, LinkModel):
        raise InputError(
            "this needs the links of one episode, and not a model of them: take "
            "env.unwrapped.links, or draw them with get_links(...).sample(net, horizon, seed)"
        )
    return found


def _resolve(given: Any) -> LinkSource:
    """Return the `Links` or the link model that `given` stands for, or None for None.

    It may be a model's name, a dict, a function, its `module:attribute`, or SNR matrices. Anything
    else raises `InputError`.
    """
    if given is None or isinstance(given, Links | LinkModel):
        return given
    if isinstance(given, str) and given in MODELS:
        return MODELS[given]
    if isinstance(given, str) and ":" in given:
        imported = import_object(given)
        return OwnModel(imported, given) if callable(imported) else _resolve(imported)
    if callable(given):
        return OwnModel(given)
    if isinstance(given, list | tuple) or hasattr(given, "shape"):
        return Links(given)
    if isinstance(given, Mapping):
        return get_links(given)
    raise InputError(
        f"unknown links {given!r}; choose from {', '.join(MODELS)}, or give Links or a function "
        "of (net, horizon, rng)"
    )
