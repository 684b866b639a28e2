"""The arguments and reset options that all our environments read alike."""

from collections.abc import Mapping
from typing import Any

from gymnasium import logger

from tdma_gym.errors import InputError, known_keywords, of_type
from tdma_gym.networks.network import Network
from tdma_gym.networks.scenarios import PARAMETERS, Scenario, get_scenario


def network_source(
    scenario: str | Scenario | Mapping[str, Any] | None,
    network: Network | None,
    overrides: Mapping[str, Any],
) -> Scenario | Network:
    """Return where an environment's networks come from: its one `network`, or else a scenario.

    `overrides` are the environment's leftover keywords, which are read as parameters of the
    scenario. Raise `InputError` if one is unknown, or if both a network and a scenario are given.
    """
    if network is None:
        return get_scenario(scenario or "paper", **overrides)
    known_keywords("scenario parameter", overrides, PARAMETERS)
    if scenario is not None or overrides:
        raise InputError("give either a network, or a scenario and its parameters")
    return of_type("network", network, Network)


def known_options(options: dict[str, Any] | None, *names: str) -> dict[str, Any]:
    """Return the reset options that have one of these `names` and are not None.

    Any other key only gets a warning: it may be misspelt, but it may also be meant for a wrapper.
    """
    if not options:
        return {}
    for key in options.keys() - names:
        logger.warn(f"reset() ignores the option {key!r}; it knows {', '.join(names)}")
    return {name: options[name] for name in names if options.get(name) is not None}
