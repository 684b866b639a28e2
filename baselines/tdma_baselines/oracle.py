"""Upper bounds on frames and on traffic, and the function that lets anyone recheck them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tdma_baselines.certificates.bound import Bound, fingerprints_of
from tdma_baselines.certificates.recheck_traffic import BeyondRecheckerError, recheck_traffic
from tdma_baselines.frames.bounds.blocks import (
    REACH,
    Blocks,
    block_problem,
    bound_kind,
    tightest_bound,
)
from tdma_baselines.frames.bounds.relaxation import Relaxation
from tdma_baselines.frames.solvers.small import solve_small
from tdma_baselines.frames.solvers.solve import public_bound
from tdma_baselines.search.deadline import Deadline, deadline_after
from tdma_baselines.search.problem import (
    AssignmentProblem,
    count_columns,
    mildest_factors,
    problem_of,
)
from tdma_baselines.traffic.bound.blocks import bound_by_groups, traffic_dual
from tdma_baselines.traffic.bound.fair import fair_bound, fair_dual, prices_and_slopes
from tdma_baselines.traffic.lives import radio_of
from tdma_baselines.traffic.optimum import exact_optimum
from tdma_gym.errors import InputError, index_array, of_type, real_array
from tdma_gym.links.matrices import Links
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic.instance import Instance, check_for_frames
from tdma_gym.traffic.objectives import ObjectiveLike, get_objective
from tdma_gym.traffic.packets import Traffic


def upper_bound(
    net: Network,
    time_limit: float | None = None,
    *,
    traffic: Traffic | None = None,
    objective: ObjectiveLike = None,
    links: Links | None = None,
) -> Bound:
    """Return an upper bound on what any schedule can earn in a frame, or any policy on traffic.

    It is the minimum of the dual function, or the best bound from blocks of clusters that time
    allows.

    Args:
        net: The network.
        time_limit: Seconds: 60 by default, and `math.inf` for none. The bound is valid however
            short that is.
        traffic: The packets of an episode. The bound is then on the worth that any policy can
            expect to deliver, even one that knows all releases. By default it is on a frame's
            utility.
        objective: With `traffic`, anything that `get_objective` takes. The bound is then on that
            objective's mean. By default it is the total worth.
        links: With `traffic`, an SNR matrix for each slot. The bound holds for a policy that knows
            them all, and so for any delay. By default the network's powers never change.

    Returns:
        The bound, with the prices that prove it.

    Raises:
        InputError: If the traffic, objective or links do not fit the network, or a fair objective
            or links come without traffic.

    Example:
        >>> from tdma_baselines import solve, upper_bound
        >>> from tdma_gym import get_scenario
        >>> net = get_scenario("small").sample(0)
        >>> bound = upper_bound(net)
        >>> bound.kind
        'dual'
        >>> solve(net).utility <= bound.value
        True
    """
    if traffic is not None:
        instance = Instance(net, traffic, get_objective(objective), links)
        if instance.links:
            instance.links.warn_of_unit(net)
        return bound_on(instance, time_limit)
    check_for_frames(objective, links)
    deadline = deadline_after(time_limit)
    if deadline.remaining() > 0 and (proved := solve_small(net)):
        return Bound(proved.dual, proved.prices, "dual", (tuple(range(net.clusters)),))
    with deadline.watching():
        return public_bound(net, tightest_bound(problem_of(net), deadline))


def bound_on(instance: Instance, time_limit: float | None = None) -> Bound:
    """Return an upper bound on what any policy can expect on an instance, with its prices.

    It is the best found in `time_limit` seconds: 60 by default.
    """
    with deadline_after(time_limit).watching() as deadline:
        if instance.objective:
            found, intercept = fair_bound(instance, deadline)
            slopes = prices_and_slopes(instance, found.prices)[1]
        else:
            found, intercept, slopes = bound_by_groups(instance, deadline), 0.0, None
    blocks = tuple(map(tuple, found.blocks))
    kind = "dual" if len(blocks) == len(instance.groups) else bound_kind(found)
    fingerprints = fingerprints_of(instance)
    return Bound(found.value, found.prices, kind, blocks, slopes, intercept, fingerprints)


def dual_function(
    net: Network,
    prices: ArrayLike,
    blocks: Sequence[Sequence[int]] | None = None,
    time_limit: float | None = None,
    *,
    traffic: Traffic | None = None,
    objective: ObjectiveLike = None,
    links: Links | None = None,
) -> float:
    """Return the upper bound that any given prices prove: equation (11), for a frame.

    It uses the exact search that found the bound. On traffic, `Bound.recheck` does not.

    Args:
        net: The network.
        prices: One for each node. As in the paper, the first two clusters (or the fixed ones and
            the first free one) are assigned exactly, so their prices have no effect. With
            `traffic`, they are as in `Bound.prices`.
        blocks: A partition of the clusters, as in `Bound.blocks`, to sum the function over. By
            default no interference is left out.
        time_limit: Seconds. By default there is no limit, and a network far beyond exact search is
            refused.
        traffic, objective, links: As in `upper_bound`, to bound traffic. By default a frame is
            bounded.

    Returns:
        A number that no schedule's utility exceeds, or with `traffic` no policy's expected value.

    Raises:
        InputError: If the prices or the blocks do not fit, or if a block is beyond exact search and
            there is no `time_limit`.
        TimeoutError: If the time limit comes first.
    """
    instance = None if traffic is None else Instance(net, traffic, get_objective(objective), links)
    blocks = instance.groups if instance and blocks is None else blocks
    given, groups = real_array("prices", prices), _checked_blocks(net, blocks)
    problem = problem_of(net) if traffic is None else radio_of(net)
    mildest = mildest_factors(problem)
    parts = [block_problem(problem, mildest, group) for group in groups]
    if time_limit is None and max(map(count_columns, parts)) > REACH:
        raise InputError(
            f"{max(map(len, groups))} clusters of {net.slots} slots are beyond exact search: "
            "pass the bound's blocks, or a time_limit to try anyway"
        )
    with deadline_after(time_limit, default=np.inf).watching() as deadline:
        if instance is None:
            check_for_frames(objective, links)
            total = _frame_dual(net, given, groups, parts, deadline)
        else:
            dual = fair_dual if instance.objective else traffic_dual
            total = dual(instance, given, groups, deadline)
    if total is None:
        raise TimeoutError(f"the dual function took more than {time_limit} s")
    return total


def searched_bound(instance: Instance, prices: Floats, blocks: Sequence[Sequence[int]]) -> float:
    """Return the bound that prices prove on an instance of traffic, by `dual_function`.

    That uses the search's own code, with no time limit. Raises `InputError` if the prices or blocks
    do not fit, or a block is too large to search.
    """
    parts = {"traffic": instance.traffic, "objective": instance.objective, "links": instance.links}
    return dual_function(instance.net, prices, blocks, **parts)  # type: ignore[arg-type]


def recheck_or_search(
    instance: Instance, prices: Floats, blocks: Sequence[Sequence[int]]
) -> tuple[float, str]:
    """Return the bound that prices prove on traffic, and a sentence on how it was worked out.

    The independent rechecker does the work where it can, and otherwise the search does.
    """
    try:
        proved = recheck_traffic(instance, prices, blocks)
    except BeyondRecheckerError as error:
        method = f"This used the code of the search that found the bound, since {error}."
        return searched_bound(instance, prices, blocks), method
    return proved, "Every choice in every slot was listed, with none of the search's code."


def traffic_optimum(
    net: Network, traffic: Traffic, time_limit: float | None = None, *, links: Links | None = None
) -> float:
    """Return the most worth that any policy can expect to deliver, if it knows all that will come.

    The policy knows every release and all the links, but not the fading. The result is exact.

    Args:
        net: The network.
        traffic: The packets of an episode, of which at most 20 may be live in one slot.
        time_limit: Seconds. By default there is no limit.
        links: An SNR matrix for each slot. By default the network's powers never change.

    Returns:
        The expected worth that the best policy delivers.

    Raises:
        InputError: If too many packets are live at once, or the traffic or links do not fit.
        TimeoutError: If the time limit comes first.
    """
    with deadline_after(time_limit, default=np.inf).watching() as deadline:
        optimum = exact_optimum(Instance(net, traffic, links=links), deadline)
    if optimum is None:
        raise TimeoutError(f"the exact optimum took more than {time_limit} s")
    return optimum


def _checked_blocks(net: Network, blocks: Sequence[Sequence[int]] | None) -> Blocks:
    """Return a user's blocks as lists, or one block of all clusters for None.

    Raises `InputError` unless they hold each cluster once.
    """
    clusters = of_type("net", net, Network).clusters
    listed = [range(clusters)] if blocks is None else blocks
    groups = [index_array("blocks", block).ravel().tolist() for block in listed]
    held = sorted(cluster for group in groups for cluster in group)
    if held != list(range(clusters)) or not all(groups):
        raise InputError(f"blocks must hold each of the {clusters} clusters once")
    return groups


def _frame_dual(
    net: Network, prices: Floats, blocks: Blocks, parts: list[AssignmentProblem], deadline: Deadline
) -> float | None:
    """Return the bound that prices prove on a frame, or None if time ran out.

    It is equation (11), summed over the blocks of clusters, and `parts` has each block's own
    problem. Raises `InputError` unless `prices` has one moderate number for each node.
    """
    if prices.shape != (net.nodes,) or abs(prices).max() > 1e250:
        raise InputError(f"prices needs one moderate number for each of {net.nodes} nodes")
    item_prices, total = np.append(prices, 0.0)[net.candidates], 0.0
    for block, part in zip(blocks, parts, strict=True):
        sale = Relaxation(part).dual(item_prices[block].ravel(), deadline)
        if sale is None:
            return None
        total += sale.bound
    return total
