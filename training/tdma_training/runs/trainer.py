"""PPO runs that can be stopped, continued and extended."""

import dataclasses
import importlib.util
import warnings
from contextlib import closing
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import CallbackList
from stable_baselines3.common.logger import Logger, configure
from stable_baselines3.common.utils import obs_as_tensor
from torch import nn

from tdma_baselines import score
from tdma_baselines.search.deadline import Deadline, clock
from tdma_gym.cli.console import progress_bar, say
from tdma_gym.errors import InputError
from tdma_gym.support.caller import option
from tdma_gym.support.paths import FilePath
from tdma_gym.traffic.instance import check_for_frames
from tdma_training.architectures import architecture_of, name_of, new_network, policy_of
from tdma_training.class_names import ClassName, class_named
from tdma_training.config import TrainConfig, stored_keywords
from tdma_training.copy_groups import GroupedEnv
from tdma_training.frames.task import FrameTask
from tdma_training.mixtures import Source
from tdma_training.own.networks import OwnLocalNetwork, OwnNetwork
from tdma_training.own.ppo import sample_minibatch
from tdma_training.own.rehearsal import check_keywords, rehearse
from tdma_training.runs.checkpoints import (
    Checkpoint,
    Standing,
    load_checkpoint,
    save_checkpoint,
    saved_and_loaded,
)
from tdma_training.runs.folder import RunFolder, check_storable
from tdma_training.runs.loading import checked_device, checkpoint_path, load_policy
from tdma_training.task import Task
from tdma_training.tensors import torch_threads
from tdma_training.traffic.sources import TrainingProblem, objectives_of
from tdma_training.traffic.task import TrafficTask

_SECONDS_BETWEEN_CHECKPOINTS = 120  # at most, unless a single batch takes longer
_LOGGED = ("learning_rate", "entropy_loss", "value_loss", "approx_kl")


def train(
    folder: FilePath,
    source: Source = "paper",
    config: TrainConfig | None = None,
    *,
    traffic: Any = None,
    objective: Any = None,
    links: Any = None,
    link_delay: int = 0,
    overwrite: bool = False,
    device: str = "cpu",
    progress: bool = True,
) -> Any:
    """Train on a scenario, a list of them or one network, and return the best policy.

    The run is kept in `folder`. Ctrl-C saves a checkpoint before it is raised.

    Args:
        traffic: Learn to deliver this traffic, instead of filling a frame: anything that
            `get_pattern` takes, a `Traffic` for the one network, or a list of those.
        objective: With traffic, anything that `get_objective` takes, or a list of those.
        links, link_delay: With traffic, as in the environment. A network of your own, or `graph`,
            then learns with `link_context`.
    """
    files, config = RunFolder(folder), config or TrainConfig()
    if config.start_from and checkpoint_path(config.start_from).resolve() in files.checkpoints():
        raise InputError(f"the run would replace the weights that it starts from, in {folder}")
    problem = TrainingProblem(source, traffic, objective, links, link_delay)
    task = task_of(problem, config)
    check_storable(problem)
    network = _first_network(task, config)
    trainer = _Trainer(files, task, config, Checkpoint(network, Standing(), {}), device)
    files.make_room(overwrite)
    whole = dataclasses.replace(config, **_settings_of(network))
    files.write_config(problem, whole)
    return trainer.run(progress)


def resume(
    folder: FilePath,
    source: Source | None = None,
    *,
    traffic: Any = None,
    objective: Any = None,
    links: Any = None,
    steps: int | None = None,
    minutes: float | None = None,
    policy: type | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Any:
    """Continue a run from its latest checkpoint: step count, optimiser and rate schedule.

    Args:
        source, traffic, objective, links: Needed only if they have functions of your own, which
            a run cannot store.
        steps, minutes: A new limit for the whole run, in place of the old, to extend it.
        policy: The class of a network of your own, if the name in the run cannot be imported.
    """
    files = RunFolder(folder)
    config = files.read_config()
    new_limit = steps is not None or minutes is not None
    if new_limit:
        config = dataclasses.replace(config, steps=steps, minutes=minutes)
    problem = TrainingProblem(
        files.read_source() if source is None else source,
        files.read_traffic() if traffic is None else traffic,
        files.read_objective() if objective is None else objective,
        files.read_links() if links is None else links,
        files.read_link_delay(),
    )
    task = task_of(problem, config)
    if files.latest.exists():
        latest = load_checkpoint(files.latest, policy)
    elif files.best.exists() and load_checkpoint(files.best, policy).standing.step:
        raise InputError(f"{files.latest} is missing, so the run cannot be continued")
    else:
        if policy is not None and config.has_own_network:
            config = dataclasses.replace(config, policy=ClassName(config.policy, policy))
        latest = Checkpoint(_first_network(task, config), Standing(), {})
    step, seconds = latest.standing.step, latest.standing.seconds
    if files.latest.exists() and config.progress(step, seconds) >= 1:
        done = f"{step:,} steps and {seconds / 60:.1f} minutes"
        if new_limit and config != files.read_config():
            raise InputError(f"the run has had {done} already: the new limit must be above that")
        if progress:
            limits = f"{option('steps')} or {option('minutes')}"
            say(f"This run is finished, after {done}. A higher {limits} extends it.")
        return load_policy(files.path, device, policy=policy)
    trainer = _Trainer(files, task, config, latest, device)
    if new_limit:
        files.change_settings(config)
    return trainer.run(progress)


def task_of(problem: TrainingProblem, config: TrainConfig) -> Task:
    """The one place in training that tells the two problems apart."""
    if problem.traffic is not None:
        return TrafficTask(problem, config)
    for one in objectives_of(problem.objective):
        check_for_frames(one, problem.links, problem.link_delay)
    return FrameTask(problem.source, config)


def _first_network(task: Task, config: TrainConfig) -> nn.Module:
    """The network that a run begins with: a new one, or the one that it starts from."""
    config = dataclasses.replace(config, policy_kwargs=stored_keywords(config.policy_kwargs))
    if config.start_from is None:
        torch.manual_seed(config.seed % 2**32)
        return new_network(task, config)
    given = config.policy.build if isinstance(config.policy, ClassName) else None
    network = load_checkpoint(checkpoint_path(config.start_from), given).network
    for name, theirs in _settings_of(network).items():
        ours = getattr(config, name)
        if ours not in (theirs, getattr(TrainConfig, name)):
            raise InputError(f"{config.start_from} has the {name} {theirs}, not {ours}")
    return network


def _settings_of(network: Any) -> dict[str, Any]:
    local = {"local": True} if isinstance(network, OwnLocalNetwork) else {}
    return {"policy": name_of(network), **local, **network.architecture}


def _check_moments_fit(network: nn.Module, moments: dict[int, dict[str, torch.Tensor]]) -> None:
    """Refuse an edited class whose parameters have moved, since Adam knows them by their order."""
    parameters = list(network.parameters())
    for index, state in moments.items():
        if index >= len(parameters) or state["exp_avg"].shape != parameters[index].shape:
            raise InputError(
                "the class no longer has the parameters of this run, in their order, so the run "
                "cannot be continued. Begin a new one with start_from"
            )


class _Trainer:
    """The loop that every task shares. It owns the optimiser, the seeds and the run's files."""

    def __init__(
        self, files: RunFolder, task: Task, config: TrainConfig, start: Checkpoint, device: str
    ) -> None:
        if config.tensorboard and importlib.util.find_spec("tensorboard") is None:
            raise InputError('TensorBoard is missing: in the clone, pip install ".[tensorboard]"')
        self._files, self._task, self._config, self._device = files, task, config, device
        self._network, self._standing = start.network.to(checked_device(device)), start.standing
        self._architecture = architecture_of(start.network, task, config)
        self._holdouts = task.holdouts()
        if isinstance(self._network, OwnNetwork):
            _check_moments_fit(self._network, start.moments)
            with torch_threads(config.threads):
                self._rehearse(self._network)
        self._optimiser = torch.optim.Adam(self._network.parameters(), eps=1e-5)
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": start.moments})
        self._log: list[dict[str, float]] = []

    def run(self, progress: bool) -> Any:
        files, config = self._files, self._config
        if files.latest.exists():
            self._log = files.read_log(self._standing.step)
        events = config.tensorboard
        logger = configure(str(files.events), ["tensorboard"]) if events else Logger(None, [])
        # glibc hands freed memory back to the system, until it has once seen a block this large
        # freed. Faulting it in again for every tensor would take a fifth of the time.
        np.empty(31 * 2**20, np.uint8)
        with closing(logger), torch_threads(config.threads):
            self._loop(logger, progress)
        own = class_named(self._network.name) if isinstance(self._network, OwnNetwork) else None
        return load_policy(files.path, self._device, policy=own)

    def _rehearse(self, network: OwnNetwork) -> None:
        """Refuse a user's network that cannot be trained, before an older run makes room for it."""

        def build() -> OwnNetwork:
            return type(network)(**network.architecture)

        def play(stand_in: OwnNetwork) -> None:
            with torch.no_grad():
                self._take_first_steps(stand_in)
            self._validation_gap(stand_in)

        env = self._take_first_steps(network)
        batch = sample_minibatch(network, env)
        check_keywords(network, self._config.policy_kwargs or {}, batch)
        rehearse(network, batch, build, saved_and_loaded, play)

    def _take_first_steps(self, network: OwnNetwork) -> GroupedEnv:
        """Have a network decide once in each scenario, and return the last one's environment."""
        network.eval()
        for batch in range(self._task.turns):
            model = self._model(network, batch, np.random.default_rng(0))
            env = model.get_env()
            model.policy(obs_as_tensor(env.reset(), model.device))
        return env

    def _model(self, network: nn.Module, batch: int, rng: np.random.Generator) -> Any:
        with warnings.catch_warnings():  # a last, shorter minibatch does no harm
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            return self._task.model(self._architecture, network, batch, rng)

    def _loop(self, logger: Logger, progress: bool) -> None:
        with Deadline().watching() as ctrl_c, progress_bar(progress) as bar:
            line = bar.add_task("training", total=1)
            if not self._log:
                self._checkpoint(logger, progress)
            saved = clock()
            started = saved - self._standing.seconds
            while self._done() < 1 and not ctrl_c.expired():
                step, batches = self._learn_batch(logger), self._standing.batches + 1
                self._standing = Standing(step, clock() - started, self._standing.best_gap, batches)
                bar.update(line, completed=self._done())
                due = batches % self._config.validate_every == 0 or self._done() >= 1
                if due or clock() - saved > _SECONDS_BETWEEN_CHECKPOINTS:
                    self._checkpoint(logger, progress)
                    saved = clock()
            if self._log[-1]["step"] < self._standing.step:
                self._checkpoint(logger, progress)

    def _done(self) -> float:
        return self._config.progress(self._standing.step, self._standing.seconds)

    def _learn_batch(self, logger: Logger) -> int:
        """Play and learn from one batch, and return the new step count.

        Chance depends on (seed, step) alone, so a resumed run repeats an unbroken one.
        """
        entropy = np.random.SeedSequence([self._config.seed, self._standing.step])
        rng, words = np.random.default_rng(entropy.spawn(1)[0]), entropy.generate_state(3)
        model = self._model(self._network, self._standing.batches, rng)
        rate = self._config.learning_rate * max(1 - self._done(), 0)
        model.policy.optimizer, model.lr_schedule = self._optimiser, lambda _: rate
        model.num_timesteps = self._standing.step
        model.set_logger(logger)
        model.set_env(model.get_env(), force_reset=True)  # the reset takes up the seed below
        model.set_random_seed(int(words[0]))
        model.get_env().seed(int(words[1]) << 32 | int(words[2]))
        steps, callback = model.n_steps * model.n_envs, CallbackList([])
        model.learn(steps, callback, reset_num_timesteps=False, log_interval=None)
        callback.locals.clear()  # a cycle through them would keep every batch's buffer
        return model.num_timesteps

    def _validation_gap(self, network: nn.Module) -> float:
        policy, gaps = {"validation": policy_of(network)}, []
        for suite, _, episodes in self._holdouts:
            gaps.append(
                score(policy, suite, baselines=[], episodes=episodes).gaps("validation").mean()
            )
        return float(np.average(gaps, weights=[holdout.share for holdout in self._holdouts]))

    def _checkpoint(self, logger: Logger, progress: bool) -> None:
        files, network = self._files, self._network
        gap = self._validation_gap(network)
        step, seconds = self._standing.step, self._standing.seconds
        if gap < self._standing.best_gap or step == 0:
            self._standing = self._standing._replace(best_gap=gap)
            save_checkpoint(files.best, Checkpoint(network, self._standing, {}))
        recorded = {name.removeprefix("train/"): v for name, v in logger.name_to_value.items()}
        row = {"step": step, "seconds": seconds, "validation_gap": gap}
        self._log.append(
            row | {name: float(recorded[name]) for name in _LOGGED if name in recorded}
        )
        logger.record("validation/gap", gap)
        logger.dump(step)
        # The latest checkpoint goes last: whatever it claims is then on disk too.
        files.write_log(self._log)
        files.draw_curve(self._log)
        moments = self._optimiser.state_dict()["state"]
        save_checkpoint(files.latest, Checkpoint(network, self._standing, moments))
        if progress:
            done = min(self._done(), 1)
            say(f"{done:4.0%}  step {step:>9,}  {seconds:5.0f} s  validation gap {gap:6.2%}")
