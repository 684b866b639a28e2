"""The policy network for traffic in which each cluster decides alone, with shared weights.

From its own view, a cluster guesses each node's success and its harm to the other clusters. A graph
network over its nodes gives each a, b and c, and the cluster picks from the softmax of

    weight = worth × (1 − sigmoid(a − 1)), or the whole worth in the packet's last slot
    logit = sharpness × (weight × success × (1 + b / 4) − (harm + c) / 5), and 0 for silence.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tdma_gym.envs.agents import local_part
from tdma_gym.envs.shown import NATS_PER_GAIN
from tdma_gym.errors import InputError
from tdma_training.tensors import ArrayOrTensor, SizedNetwork, as_tensors
from tdma_training.traffic.critic import Critic, Decision, decision_of
from tdma_training.traffic.dispatcher import layers_in
from tdma_training.traffic.queues import QUEUE_FEATURES, read_queues
from tdma_training.traffic.relations import IN_CLUSTER, RelationalNetwork, cluster_relations
from tdma_training.traffic.slots import (
    NO_NODE,
    as_level,
    choice_of,
    pick,
    read_links,
    with_silence,
)

_PAST = 16  # slots of the history that are read
_LAGS = (1, 2, 8, 16)  # the past slots that are shown one by one; periodic flows come round again
_PHASES = 4  # slots in which the sinks take turns, should the agents learn to
_LOUDEST = 3  # other sinks whose links are shown one by one
_RADIO_FEATURES = 2 * len(_LAGS) + 3 * _PHASES + _LOUDEST + 12  # as `_read_radio` lists them
_ACTOR_OUTPUTS = 3  # a, b and c
_BONUS_DIVISOR, _HARM_DIVISOR = 4, 5  # in the logit
_SHARPNESS = 10.0  # before training
_LOUD = 3.5  # a cluster's mean log margin, above which it scales all powers down
_VICTIM = 2  # the log power of the sender at another sink on whom harm is measured
_UNHEARD = -15  # the log power of a node at a sink that does not hear it
_OUT_OF_REACH = 0.01  # a node whose success chance alone is under this cannot reach its sink


class _RadioGuesses(NamedTuple):
    """What an agent makes of its nodes' radio. Each tensor ends in (node, agent)."""

    present: Tensor
    success: Tensor  # a guess, from the interference heard
    harm: Tensor  # a guess, from the node's power at the other sinks
    features: Tensor


class _PastSuccess(NamedTuple):
    """Each node's success chance, had it sent into the interference that its sink heard."""

    by_slot: Tensor  # (slots ago, node, agent); 0 before the episode began
    mean: Tensor  # (node, agent)
    by_phase: Tensor  # (_PHASES, node, agent): means over every fourth slot; the last has this one


class LocalDispatcher(SizedNetwork):
    """The agents' policy network, from a batch of `WithLocalViews` observations to a `Decision`.

    Only `logits` decides, from one cluster's view. The critic sees everything, and serves training.
    """

    def __init__(self, width: int, rounds: int) -> None:
        """Make the actor, a graph network within a cluster, and the critic that sees them all."""
        super().__init__(width, rounds)
        inputs, hidden, layers = QUEUE_FEATURES + _RADIO_FEATURES, 2 * width, layers_in(rounds)
        self.actor = RelationalNetwork(inputs, IN_CLUSTER, hidden, layers, _ACTOR_OUTPUTS)
        self.critic = Critic(hidden, layers)
        self.sharpness = nn.Parameter(torch.zeros(1))

    def logits(self, views: Mapping[str, ArrayOrTensor]) -> Tensor:
        """Return the logits of silence and each node, (1 + nodes, agents), from agents' views."""
        tensors = as_tensors(views, self)
        queues = read_queues({key: view.reshape(len(view), -1) for key, view in tensors.items()})
        radio = _read_radio(tensors)
        relations = cluster_relations(queues, radio.present[None])[..., 0].contiguous()
        features = torch.cat([queues.features, radio.features])
        price_logit, bonus, penalty = self.actor(features, relations)
        price_fraction = (queues.left > 1) * torch.sigmoid(price_logit - 1)
        weight = queues.worth * (1 - price_fraction)
        earned = weight * radio.success * (1 + bonus / _BONUS_DIVISOR)
        gain = earned - (penalty + radio.harm) / _HARM_DIVISOR
        return with_silence(_SHARPNESS * self.sharpness.exp() * gain, queues.holds)

    def forward(
        self,
        observation: Mapping[str, ArrayOrTensor],
        actions: Tensor | None = None,
        greedy: bool = False,
    ) -> Decision:
        """Decide a slot for each observation, by sampling unless `actions` or `greedy` is given.

        Each cluster picks from its own agent's view. Without those views, `InputError` is raised.
        """
        tensors = as_tensors(observation, self)
        local: Mapping[str, Any] = local_part(tensors)  # type: ignore[arg-type]
        if not local:
            raise InputError("this module needs the agents' views: use WithLocalViews(envs)")
        views = {key: value.transpose(0, 1).flatten(0, 1) for key, value in local.items()}
        queues, links = read_queues(tensors), read_links(tensors)
        clusters, _, batch = links.present.shape
        logprobs = self.logits(views).log_softmax(0).view(-1, clusters, batch)
        picks = pick(logprobs, greedy) if actions is None else actions.T
        logprobs = logprobs.transpose(0, 1)  # (cluster, candidate, batch)
        plan = logprobs.detach()[:, 1:].clamp(min=-20).exp()
        choice = choice_of(logprobs, picks)
        return decision_of(choice, plan, self.critic(queues, links), queues, links)


def _read_radio(views: Mapping[str, Tensor]) -> _RadioGuesses:
    """Guess each node's success and harm from its agent's view, and list the radio's features."""
    log_power = views["gain"].permute(2, 1, 0).contiguous() * NATS_PER_GAIN  # (sink, node, agent)
    own_sink = views["cluster"].T  # (sink, agent): 1 for the agent's own
    slot = views["slot"][:, 0]
    alone = views["alone"].T
    log_margin = (log_power * own_sink[:, None]).sum(0)
    present = (log_margin > NO_NODE).to(log_power.dtype)

    # Far above the noise only ratios of powers matter, so a loud cluster turns them all down.
    mean_log_margin = (log_margin * present).sum(0) / present.sum(0).clamp(min=1)
    excess = (mean_log_margin - _LOUD).relu()
    log_margin = log_margin - excess
    at_other_sinks = (log_power - excess - 100 * own_sink[:, None]).clamp(min=_UNHEARD)
    harm_by_sink, harm_to_weak, loudest = _guess_harm(at_other_sinks, alone)
    harm = harm_by_sink.sum(0)

    heard, sent, acks = (_recent(views[key]) for key in ("interference", "sent", "acks"))
    played = (torch.arange(_PAST, device=slot.device)[:, None] < slot).to(log_power.dtype)
    interference = (heard * NATS_PER_GAIN).clamp(max=60).expm1() / excess.exp()
    past = _past_success(interference, played, log_margin, alone)

    turn = _turns(slot, len(own_sink)).to(log_power.dtype)
    own_turn = (turn * own_sink).sum(1)
    harm_in_turn = (turn[:, :, None] * harm_by_sink).sum(1)

    lags = [lag - 1 for lag in _LAGS]
    slots = played.sum(0) + 1
    sent_rate, ack_rate = sent.sum(0) / slots, acks.sum(0) / slots
    own_past = torch.stack([slot % 2, 1 / slots, sent[0], acks[0], sent_rate, ack_rate])
    of_agent = torch.cat([own_past, played[lags], own_turn])
    features = [
        torch.stack([present, alone, as_level(log_margin), past.mean, harm, harm_to_weak]),
        loudest,
        past.by_slot[lags],
        past.by_phase,
        harm_in_turn,
        of_agent[:, None].expand(-1, len(alone), -1),  # the same for each of its nodes
    ]
    success_now = (past.mean + past.by_phase[-1]) / 2
    return _RadioGuesses(present, success_now, harm, torch.cat(features))


def _past_success(
    interference: Tensor, played: Tensor, log_margin: Tensor, alone: Tensor
) -> _PastSuccess:
    """Work out how each node would have fared in the recent slots: alone / (1 + power / margin).

    `interference` is the power that was heard, and `played` is 1 for a slot within the episode.
    Both are (slots ago, agent). Each mean has one made-up slot, for when nothing has been heard.
    """
    inverse_margin = (-log_margin).clamp(-20, 20).exp()
    by_slot = alone * played[:, None] / (1 + interference[:, None] * inverse_margin)
    first_guess = alone * torch.sigmoid(log_margin - 1)
    mean = (by_slot.sum(0) + first_guess) / (played.sum(0) + 1)
    slots_in_phase = played.view(-1, _PHASES, 1, played.shape[1]).sum(0)
    sum_in_phase = by_slot.view(-1, _PHASES, *mean.shape).sum(0)
    return _PastSuccess(by_slot, mean, (sum_in_phase + mean) / (slots_in_phase + 1))


def _turns(slot: Tensor, sinks: int) -> Tensor:
    """Return whether it is each sink's turn, now and in the next slots: (_PHASES, sink, agent).

    Sink k has the slots whose number is k, modulo `_PHASES`. The common clock lets the agents
    settle on conventions, such as giving way in turn.
    """
    ahead = torch.arange(_PHASES, device=slot.device)
    sink = torch.arange(sinks, device=slot.device)
    return (slot + ahead[:, None, None] - sink[:, None]) % _PHASES == 0


def _guess_harm(at_other_sinks: Tensor, alone: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Guess each node's harm from its log powers at the other sinks, which are (sink, node, agent).

    Returns its harm at each sink, its total harm to weak senders, and its loudest few levels.
    """
    by_sink = torch.sigmoid(at_other_sinks - _VICTIM)
    to_weak = torch.sigmoid(at_other_sinks).sum(0)
    # In a crowd every node is loud, but silence everywhere would deliver nothing. So harm is
    # scaled down until the quietest node that can reach its sink does no more than 1.
    crowd = (by_sink.sum(0) + 1e3 * (alone < _OUT_OF_REACH)).amin(0).clamp(min=1)
    padded = nn.functional.pad(at_other_sinks, (0, 0, 0, 0, 0, _LOUDEST), value=_UNHEARD)
    loudest = as_level(padded.topk(_LOUDEST, dim=0).values)
    return by_sink / crowd, to_weak / crowd, loudest


def _recent(history: Tensor) -> Tensor:
    """Cut or pad each agent's history to `_PAST` slots, and return it as (slots ago, agents)."""
    return nn.functional.pad(history, (0, _PAST - history.shape[1])).T
