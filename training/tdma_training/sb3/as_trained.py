"""Finding out what a Stable-Baselines3 model was trained behind, so that it is played so.

What the model proves is repeated. Anything else is either refused, or assumed with a warning that
stays with the score. Both name the argument of `Player` that settles it.
"""

import os
from pathlib import Path

from stable_baselines3.common.base_class import BaseAlgorithm

from tdma_baselines.scoring.policies.player import Examined, Player
from tdma_training.sb3.statistics import with_file, with_statistics
from tdma_training.sb3.wrappers import with_wrappers


def as_trained(given: Player, saved_at: Path | None = None) -> Player:
    """Fill in what the player leaves unsaid."""
    player = Examined.of(given)
    if isinstance(player.normalize, str | os.PathLike):
        player = with_file(player, Path(player.normalize))
    if not isinstance(player.policy, BaseAlgorithm):
        return player
    player = with_wrappers(player)
    return with_statistics(player, saved_at) if player.normalize is None else player
