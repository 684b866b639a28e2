"""Finding the statistics of a model's `VecNormalize`, in its environment or in a file."""

import pickle
import pickletools
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from tdma_baselines.scoring.policies.player import InspectedPlayer
from tdma_gym.cli.console import say
from tdma_gym.errors import InputError
from tdma_gym.support.paths import naming
from tdma_training.sb3.evidence import Evidence

_RESETS = 4  # each call of learn may reset the environments, which adds observations
_SETTLE = "normalize=FILE or False"  # the argument of `Player` that settles an assumption
_ADVICE = "Score Player(model, normalize=FILE), or normalize=False if it saw raw observations"


def with_file(player: InspectedPlayer, path: Path) -> InspectedPlayer:
    """Return the player with the `VecNormalize` that is saved in this file.

    Raises `InputError` if the file holds no sound one.
    """
    return replace(player, normalize=_load(path), statistics_from=path.name)


def with_statistics(player: InspectedPlayer, saved_at: Path | None) -> InspectedPlayer:
    """Return the player with the `VecNormalize` that its model was trained behind, if it had one.

    That is looked for in the model's environment, or else beside its zip, which is `saved_at`. Any
    assumption is noted on the player. Raises `InputError` if the model shows that it needs
    statistics or wrappers, and no fitting ones are found.
    """
    evidence = Evidence(player.policy)
    if player.policy.get_vec_normalize_env() is not None:
        return _from_environment(player, evidence)
    if saved_at is not None and evidence.had_vec_normalize is not False:
        found = _from_folder(player, saved_at, evidence)
        if found is not None:
            return found
    return _without_statistics(player, saved_at, evidence)


def _from_environment(player: InspectedPlayer, evidence: Evidence) -> InspectedPlayer:
    """Return the player with the `VecNormalize` that normalises its model's observations, if any.

    It is taken from the model's environment, and any doubt about it is noted on the player. Raises
    `InputError` if there are two, or if the model is trained and it has seen no observation.
    """
    found = _observation_normalisers(player.policy.get_env())
    if len(found) > 1:
        raise InputError("the model was trained behind two of VecNormalize: we can play one")
    if not found and evidence.holds_own_env:
        return player
    if not found:
        return player.assuming("its VecNormalize changed only rewards", _SETTLE)
    (statistics,) = found
    unused = statistics.training and _observations_in(statistics) < 1
    if unused and player.policy.num_timesteps and evidence.had_vec_normalize is not False:
        raise InputError(
            "the model's VecNormalize has never seen an observation, so it is not the one from "
            f"training. {_ADVICE}"
        )
    return _warn_if_count_differs(
        replace(player, normalize=statistics, statistics_from="its environment")
    )


def _observation_normalisers(venv: VecEnv | None) -> list[VecNormalize]:
    """List each `VecNormalize` among an environment's wrappers that changes its observations."""
    found = []
    while venv is not None:
        if isinstance(venv, VecNormalize) and venv.norm_obs:
            found.append(venv)
        venv = vars(venv).get("venv")
    return found


def _from_folder(
    player: InspectedPlayer, model: Path, evidence: Evidence
) -> InspectedPlayer | None:
    """Return the player with a `VecNormalize` from beside its model's zip, or None if none fits.

    A file fits if it is named after the model, or if its last output is the model's last
    observation, and a line then says which is taken. Failing that, the only one in the folder is
    assumed to fit, if the folder has no other model. Any doubt is noted on the player.
    """
    folder = model.parent
    own = [path for path in _usual_paths(model) if _holds_statistics(path)]
    files = [path for path in sorted(folder.glob("*.pkl")) if _holds_statistics(path)]
    own = own or [path for path in files if _ends_on(_load(path), evidence.last)]
    if own:
        say(f"Normalising observations with {own[0]}.")
        found = with_file(player, own[0])
        return _warn_if_count_differs(
            found, saved_apart=not _ends_on(found.normalize, evidence.last)
        )
    if len(files) == 1 and all(other == model for other in folder.glob("*.zip")):
        claim = f"{files[0].name}, the only VecNormalize in its folder, is its own"
        return with_file(player, files[0]).assuming(claim, _SETTLE)
    return None


def _usual_paths(model: Path) -> list[Path]:
    """List the paths under which people and libraries save the `VecNormalize` of a model's zip."""
    stem = _stem(model)
    names = [
        *(f"{stem}{ending}.pkl" for ending in ("_vecnormalize", "_vec_normalize", "")),
        re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", stem) + ".pkl",  # CheckpointCallback's
        f"{stem}/vecnormalize.pkl",  # RL Baselines3 Zoo's
    ]
    return [model.parent / name for name in names]


def _without_statistics(
    player: InspectedPlayer, saved_at: Path | None, evidence: Evidence
) -> InspectedPlayer:
    """Return the player for a model whose `VecNormalize` was not found, noting any assumption.

    Raises `InputError` if the traces of its training show that the model needs one, or wrappers.
    `saved_at`, its zip, serves only for the message.
    """
    advice = _ADVICE
    if saved_at is not None:
        advice = f"Save them beside it as {_stem(saved_at)}_vecnormalize.pkl. Or: {advice}"
    if evidence.had_vec_normalize and (evidence.changed or evidence.last is None):
        raise InputError(
            f"the model was trained behind VecNormalize, whose statistics are missing. {advice}"
        )
    if evidence.changed and not player.wrappers:
        raise InputError(
            "the model was trained on observations that a wrapper had changed. Give the wrappers, "
            f"as Player(model, wrappers=[...]), or the statistics of a VecNormalize. {advice}"
        )
    if evidence.had_vec_normalize:
        return player.assuming("its VecNormalize changed only rewards", _SETTLE)
    if evidence.had_vec_normalize is None and not evidence.holds_own_env:
        return player.assuming("no VecNormalize changed its observations", _SETTLE)
    return player


def _warn_if_count_differs(player: InspectedPlayer, saved_apart: bool = False) -> InspectedPlayer:
    """Return the player, with an assumption noted if its `VecNormalize` seems not from training.

    One from training has seen at least an observation for each of the model's steps. Many more are
    suspect too if `saved_apart`: that is, if nothing else shows that the two were saved together.
    One that does not normalise observations is not checked.
    """
    if not player.normalize.norm_obs:
        return player
    seen = int(_observations_in(player.normalize))
    steps = player.policy.num_timesteps
    too_many = saved_apart and seen > steps + _RESETS * player.policy.n_envs
    if seen >= steps and not too_many:
        return player
    claim = f"statistics of {seen:,} observations are those of its {steps:,} steps of training"
    return player.assuming(claim, _SETTLE)


def _observations_in(statistics: VecNormalize) -> float:
    """Return how many observations the statistics have seen: the fewest, if they have keys."""
    kept = statistics.obs_rms
    parts = kept.values() if isinstance(kept, dict) else [kept]
    return min((part.count for part in parts), default=0)


def _ends_on(statistics: VecNormalize, last: Any) -> bool:
    """Return whether the statistics' last output is `last`, a model's last observation.

    If so, the two were saved together.
    """
    raw = vars(statistics).get("old_obs")
    return raw is not None and data_equivalence(statistics.normalize_obs(raw), last, exact=True)


def _load(path: Path) -> VecNormalize:
    """Unpickle a saved `VecNormalize`, or raise `InputError` if the file is no sound one."""
    with naming(path):
        content = path.read_bytes()
        if not _holds_statistics(path):
            raise InputError("this is not a file that VecNormalize.save wrote")
        try:
            return pickle.loads(content)
        except (pickle.UnpicklingError, EOFError, AttributeError, ImportError, ValueError) as error:
            raise InputError(f"the saved VecNormalize is damaged ({error})") from None


def _holds_statistics(path: Path) -> bool:
    """Return whether a file is a pickle that opens by naming a class of `VecNormalize`.

    This only reads the pickle's opcodes, so that no other pickle is ever run.
    """
    named = ""
    with suppress(OSError, ValueError), path.open("rb") as file:
        for opcode, argument, _ in pickletools.genops(file):
            if opcode.name in ("GLOBAL", "STACK_GLOBAL"):
                return "VecNormalize" in str(argument or named)
            if opcode.name not in ("PROTO", "FRAME", "SHORT_BINUNICODE", "MEMOIZE"):
                break
            named = str(argument or named)
    return False


def _stem(model: Path) -> str:
    """Return a model's file name without `.zip`. Any other dot in it stays."""
    return model.name.removesuffix(".zip")
