"""`get_links`: from anything that stands for links, to the tables or the model that draws them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdma_gym.errors import InputError, known_keywords
from tdma_gym.links.drift import Drift
from tdma_gym.links.hopping import Hopping
from tdma_gym.links.matrices import Links
from tdma_gym.links.model import LinkModel, OwnModel
from tdma_gym.networks.network import Network
from tdma_gym.support.importing import import_object

MODELS: dict[str, LinkModel] = {"drift": Drift(), "hopping": Hopping()}
LinkSource = Links | LinkModel | None  # None for links that never change


def get_links(links: Any = "drift", **parameters: Any) -> Any:
    """A model of links, whose `sample(net, horizon, seed)` gives `Links`.

    Args:
        links: `drift` or `hopping`; a dict of such a `name` and its parameters; or your own
            function of (net, horizon, rng), also as `module:attribute`. `Links`, or their array,
            come back as `Links`, and None as None.
        parameters: `sigma_db` and `coherence` for `drift`; `channels` and `offsets` for `hopping`.
    """
    if isinstance(links, Mapping):
        parameters = {**links, **parameters}
        links = parameters.pop("name", "")
    found: Any = _found(links)
    known_keywords("parameter of these links", parameters, link_parameters(found))
    return dataclasses.replace(found, **parameters) if parameters else found


def link_parameters(source: LinkSource) -> list[str]:
    if not isinstance(source, Drift | Hopping):
        return []
    return [field.name for field in dataclasses.fields(source)]


def draw_links(
    source: LinkSource, net: Network, horizon: int, rng: np.random.Generator
) -> Links | None:
    return source.sample(net, horizon, rng) if isinstance(source, LinkModel) else source


def fixed_links(given: Any) -> Links | None:
    """For what needs the very tables, and not a model of them."""
    found = _found(given)
    if isinstance(found, LinkModel):
        raise InputError(
            "this needs the links of one episode, and not a model of them: take "
            "env.unwrapped.links, or draw them with get_links(...).sample(net, horizon, seed)"
        )
    return found


def _found(given: Any) -> LinkSource:
    if given is None or isinstance(given, Links | LinkModel):
        return given
    if isinstance(given, str) and given in MODELS:
        return MODELS[given]
    if isinstance(given, str) and ":" in given:
        imported = import_object(given)
        return OwnModel(imported, given) if callable(imported) else _found(imported)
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
