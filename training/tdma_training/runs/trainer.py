"""`train` and `resume`: PPO runs that can be stopped, continued and extended.

A run learns in batches. For each batch its `Task` makes a new algorithm and environment round the
one policy network. The trainer keeps all that lasts: that network, the optimiser and the files.
"""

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
from tdma_gym.links.sources import LinksLike
from tdma_gym.support.caller import option
from tdma_gym.support.paths import FilePath
from tdma_gym.traffic.objectives import ObjectiveLike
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
from tdma_training.runs.folder import LogRow, RunFolder, check_storable
from tdma_training.runs.loading import checked_device, checkpoint_path, load_policy
from tdma_training.task import Task
from tdma_training.tensors import torch_threads
from tdma_training.traffic.sources import LoadsLike, TrainingProblem
from tdma_training.traffic.task import TrafficTask

_SECONDS_BETWEEN_CHECKPOINTS = 120  # at most, unless a single batch takes longer
_LOGGED = ("learning_rate", "entropy_loss", "value_loss", "approx_kl")  # of PPO's own figures
_LARGE_BLOCK_BYTES = 31 * 2**20  # just under the most that glibc lets its threshold rise to


def train(
    folder: FilePath,
    source: Source = "paper",
    config: TrainConfig | None = None,
    *,
    traffic: LoadsLike | None = None,
    objective: ObjectiveLike | list[ObjectiveLike] = None,
    links: LinksLike = None,
    link_delay: int = 0,
    overwrite: bool = False,
    device: str = "cpu",
    progress: bool = True,
) -> Any:
    """Train a scheduler by PPO, keep the run in a folder, and return the best policy.

    Ctrl-C saves a checkpoint before it is raised, and `resume` goes on from there.

    Args:
        folder: Where to keep the run's settings, log, learning curve and checkpoints.
        source: The networks to train on: a scenario, a `Variety` or the name of either; a list of
            those, which take turns; or one `Network`. It is `"paper"` by default.
        config: The length of the run, the policy network and the settings of PPO; by default,
            `TrainConfig()`.
        traffic: The traffic to learn to deliver: anything that `get_pattern` takes, a `Traffic`
            for the one network, or a list of those. By default the policy learns to fill a frame.
        objective: With traffic, anything that `get_objective` takes, or a list of those, which
            take turns. By default it is the total.
        links: With traffic, anything that `get_links` takes; by default, powers never change.
            With links, a network of your own, or `graph`, learns with `link_context`.
        link_delay: The slots by which the policy sees the links late; 0 by default.
        overwrite: Whether to replace a run that is in `folder` already; by default, not.
        device: A PyTorch device, such as `"cuda"`, or `"auto"`; `"cpu"` by default.
        progress: Whether to show a bar and a line for each checkpoint, as is the default.

    Returns:
        The policy of the checkpoint with the least validation gap, as `load_policy` gives it.

    Raises:
        InputError: If the folder holds a run that may not be replaced, if an argument is bad or
            does not suit the problem, or if a network of your own cannot be trained.

    Example:
        >>> from tdma_baselines import score
        >>> from tdma_training import TrainConfig, train
        >>> config = TrainConfig(steps=100, episodes=8, validation_networks=2)
        >>> policy = train("runs/first", "small", config, progress=False)
        >>> board = score({"first": policy}, "small", baselines=[], count=2)
        >>> 0 <= board["first"].gap_to_bound < 1
        True
    """
    files, config = RunFolder(folder), config or TrainConfig()
    if config.start_from and checkpoint_path(config.start_from).resolve() in files.checkpoints():
        raise InputError(f"the run would replace the weights that it starts from, in {folder}")
    problem = TrainingProblem.of(source, traffic, objective, links=links, link_delay=link_delay)
    task = task_of(problem, config)
    check_storable(problem)
    network = _first_network(task, config)
    trainer = _Trainer(files, task, config, Checkpoint(network, Standing(), {}), device)
    files.make_room(overwrite)  # only now, so that a run which is refused costs no older one
    files.write_config(problem, dataclasses.replace(config, **_settings_of(network)))
    return trainer.run(progress)


def resume(
    folder: FilePath,
    source: Source | None = None,
    *,
    traffic: LoadsLike | None = None,
    objective: ObjectiveLike | list[ObjectiveLike] = None,
    links: LinksLike = None,
    steps: int | None = None,
    minutes: float | None = None,
    policy: type | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Any:
    """Continue a run from its latest checkpoint, with its step count, optimiser and learning rate.

    A run stores what it trains on, except for functions of your own. Only if it has those must
    `source`, `traffic`, `objective` or `links` be given again.

    Args:
        folder: The folder of a run that `train` began.
        source: The scenarios, as in `train`; by default, the stored ones.
        traffic: The traffic, as in `train`; by default, what is stored.
        objective: The objectives, as in `train`; by default, the stored ones.
        links: The links, as in `train`; by default, the stored ones.
        steps, minutes: New limits for the whole run, to extend it. Either one replaces both of
            the old limits, which hold by default.
        policy: The class of a network of your own. By default it is imported by its stored name.
        device: A PyTorch device, such as `"cuda"`, or `"auto"`; `"cpu"` by default.
        progress: Whether to show a bar and a line for each checkpoint, as is the default.

    Returns:
        The policy of the run's best checkpoint. A run that is finished gives it at once.

    Raises:
        InputError: If the folder holds no run that can be continued, if a function of your own
            is not given again, or if the run is past the new limit already.
    """
    files = RunFolder(folder)
    config = files.read_config()
    has_new_limit = steps is not None or minutes is not None
    if has_new_limit:
        config = dataclasses.replace(config, steps=steps, minutes=minutes)
    problem = files.read_problem(source=source, traffic=traffic, objective=objective, links=links)
    task = task_of(problem, config)
    if files.latest.exists():
        latest = load_checkpoint(files.latest, policy)
    elif files.best.exists() and load_checkpoint(files.best, policy).standing.step:
        raise InputError(f"{files.latest} is missing, so the run cannot be continued")
    else:  # the run was stopped before its first checkpoint, and so begins again
        if policy is not None and config.has_own_network:
            config = dataclasses.replace(config, policy=ClassName(config.policy, policy))
        latest = Checkpoint(_first_network(task, config), Standing(), {})
    step, seconds = latest.standing.step, latest.standing.seconds
    if files.latest.exists() and config.progress(step, seconds) >= 1:
        done = f"{step:,} steps and {seconds / 60:.1f} minutes"
        if has_new_limit and config != files.read_config():
            raise InputError(f"the run has had {done} already: the new limit must be above that")
        if progress:
            limits = f"{option('steps')} or {option('minutes')}"
            say(f"This run is finished, after {done}. A higher {limits} extends it.")
        return load_policy(files.path, device, policy=policy)
    trainer = _Trainer(files, task, config, latest, device)
    if has_new_limit:
        files.change_settings(config)
    return trainer.run(progress)


def task_of(problem: TrainingProblem, config: TrainConfig) -> Task:
    """Return the training task: that of traffic if the problem has any, or else that of frames.

    Nothing else in training tells the two apart. Raises `InputError` if frames are given an
    objective or links that are only for traffic.
    """
    if problem.traffic is not None:
        return TrafficTask(problem, config)
    for recipe in problem.recipes:
        recipe.check_for_frames()
    return FrameTask(problem.source, config)


def _first_network(task: Task, config: TrainConfig) -> nn.Module:
    """Return the policy network that a run begins with: a new one, or that of `start_from`.

    For a new one, PyTorch's global generator is seeded first. Raises `InputError` if `config` has a
    setting of the network that is neither the default nor that of `start_from`.
    """
    config = dataclasses.replace(config, policy_kwargs=stored_keywords(config.policy_kwargs))
    if config.start_from is None:
        torch.manual_seed(config.seed % 2**32)
        return new_network(task, config)
    own_class = config.policy.build if isinstance(config.policy, ClassName) else None
    network = load_checkpoint(checkpoint_path(config.start_from), own_class).network
    for name, stored in _settings_of(network).items():
        wanted, default = getattr(config, name), getattr(TrainConfig, name)
        if wanted not in (stored, default):
            raise InputError(f"{config.start_from} has the {name} {stored}, not {wanted}")
    return network


def _settings_of(network: Any) -> dict[str, Any]:
    """Return the fields of `TrainConfig` that would build a policy network like this one."""
    local = {"local": True} if isinstance(network, OwnLocalNetwork) else {}
    return {"policy": name_of(network), **local, **network.architecture}


def _check_moments_fit(network: nn.Module, moments: dict[int, dict[str, torch.Tensor]]) -> None:
    """Raise `InputError` if Adam's stored moments do not fit the network's parameters.

    Adam knows parameters by their order, which an edit to a user's class may have changed.
    """
    parameters = list(network.parameters())
    for index, state in moments.items():
        if index >= len(parameters) or state["exp_avg"].shape != parameters[index].shape:
            raise InputError(
                "the class no longer has the parameters of this run, in their order, so the run "
                "cannot be continued. Begin a new one with start_from"
            )


class _Trainer:
    """The training loop that every task shares. It owns the optimiser, the seeds and the files."""

    def __init__(
        self, files: RunFolder, task: Task, config: TrainConfig, start: Checkpoint, device: str
    ) -> None:
        """Set up the network, the validation instances and Adam, from the checkpoint `start`.

        The network is moved to `device`, and a user's is tried out first. Raises `InputError` if it
        cannot be trained on this task, or if the device or a wanted TensorBoard is missing.
        """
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
        self._log: list[LogRow] = []

    def run(self, progress: bool) -> Any:
        """Train until the run's limit, and return the best checkpoint's policy.

        Ctrl-C ends the training after the present batch, and is raised once a checkpoint is saved.
        """
        files, config = self._files, self._config
        if files.latest.exists():
            self._log = files.read_log(self._standing.step)
        if config.tensorboard:
            logger = configure(str(files.events), ["tensorboard"])
        else:
            logger = Logger(None, [])
        # glibc hands freed memory back to the system, until it has once seen a block this large
        # freed. Faulting it in again for every tensor would take a fifth of the time.
        np.empty(_LARGE_BLOCK_BYTES, np.uint8)
        with closing(logger), torch_threads(config.threads):
            self._loop(logger, progress)
        own = class_named(self._network.name) if isinstance(self._network, OwnNetwork) else None
        return load_policy(files.path, self._device, policy=own)

    def _rehearse(self, network: OwnNetwork) -> None:
        """Try out a user's network, and raise `InputError` if it cannot be trained or stored."""

        def build() -> OwnNetwork:
            """Return a new network of the same class, built with the same keywords."""
            return type(network)(**network.architecture)

        def play(stand_in: OwnNetwork) -> None:
            """Have a network decide as it will in training, and then as in validation."""
            with torch.no_grad():
                self._take_first_steps(stand_in)
            self._validation_gap(stand_in)

        env = self._take_first_steps(network)
        batch = sample_minibatch(network, env)
        check_keywords(network, self._config.policy_kwargs or {}, batch)
        rehearse(network, batch, build, saved_and_loaded, play)

    def _take_first_steps(self, network: OwnNetwork) -> GroupedEnv:
        """Have a network decide once in each scenario, and return the last one's environment.

        The network is left in eval mode.
        """
        network.eval()
        for batch in range(self._task.turns):
            model = self._model(network, batch, np.random.default_rng(0))
            env = model.get_env()
            model.policy(obs_as_tensor(env.reset(), model.device))
        return env

    def _model(self, network: nn.Module, batch: int, rng: np.random.Generator) -> Any:
        """Return a new PPO round `network`, which holds the environment for this batch number."""
        with warnings.catch_warnings():  # a last, shorter minibatch does no harm
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            return self._task.model(self._architecture, network, batch, rng)

    def _loop(self, logger: Logger, progress: bool) -> None:
        """Learn from batch after batch, until the run's limit or Ctrl-C.

        A checkpoint is saved first if nothing is logged yet, then every `validate_every` batches or
        two minutes, and last. Ctrl-C is raised after that.
        """
        with Deadline().watching() as ctrl_c, progress_bar(progress) as bar:
            line = bar.add_task("training", total=1)
            if not self._log:
                self._checkpoint(logger, progress)
            saved_at = clock()
            started_at = saved_at - self._standing.seconds
            while self._fraction_done() < 1 and not ctrl_c.expired():
                step = self._learn_batch(logger)
                batches = self._standing.batches + 1
                seconds = clock() - started_at
                self._standing = Standing(step, seconds, self._standing.best_gap, batches)
                bar.update(line, completed=self._fraction_done())
                is_due = batches % self._config.validate_every == 0 or self._fraction_done() >= 1
                if is_due or clock() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS:
                    self._checkpoint(logger, progress)
                    saved_at = clock()
            if self._log[-1]["step"] < self._standing.step:
                self._checkpoint(logger, progress)

    def _fraction_done(self) -> float:
        """Return the fraction of the run that is done, which is 1 or more at its end."""
        return self._config.progress(self._standing.step, self._standing.seconds)

    def _learn_batch(self, logger: Logger) -> int:
        """Play and learn from one batch, and return the new step count.

        Chance depends on (seed, step) alone, so a resumed run repeats an unbroken one.
        """
        entropy = np.random.SeedSequence([self._config.seed, self._standing.step])
        rng = np.random.default_rng(entropy.spawn(1)[0])
        model_seed, env_seed_high, env_seed_low = map(int, entropy.generate_state(3))
        model = self._model(self._network, self._standing.batches, rng)
        rate = self._config.learning_rate * max(1 - self._fraction_done(), 0)
        model.policy.optimizer = self._optimiser
        model.lr_schedule = lambda _: rate
        model.num_timesteps = self._standing.step
        model.set_logger(logger)
        model.set_env(model.get_env(), force_reset=True)  # the reset takes up the seed below
        model.set_random_seed(model_seed)
        model.get_env().seed(env_seed_high << 32 | env_seed_low)
        steps, callback = model.n_steps * model.n_envs, CallbackList([])
        model.learn(steps, callback, reset_num_timesteps=False, log_interval=None)
        callback.locals.clear()  # a cycle through them would keep every batch's buffer
        return model.num_timesteps

    def _validation_gap(self, network: nn.Module) -> float:
        """Score a network on each validation suite, and return the weighted mean of the mean gaps.

        The network is left in eval mode.
        """
        policy = {"validation": policy_of(network)}
        gaps = []
        for holdout in self._holdouts:
            board = score(policy, holdout.suite, baselines=[], episodes=holdout.episodes)
            gaps.append(board.gaps("validation").mean())
        return float(np.average(gaps, weights=[holdout.weight for holdout in self._holdouts]))

    def _checkpoint(self, logger: Logger, progress: bool) -> None:
        """Validate the network, and save it as the latest checkpoint, with the log and the curve.

        It is saved as the best too at step 0, or if its gap is the least so far. With `progress`, a
        line is printed.
        """
        files, network = self._files, self._network
        gap = self._validation_gap(network)
        step, seconds = self._standing.step, self._standing.seconds
        if gap < self._standing.best_gap or step == 0:
            self._standing = self._standing._replace(best_gap=gap)
            save_checkpoint(files.best, Checkpoint(network, self._standing, {}))
        row = {"step": step, "seconds": seconds, "validation_gap": gap}
        self._log.append(row | _figures_of_ppo(logger))
        logger.record("validation/gap", gap)
        logger.dump(step)
        # The latest checkpoint goes last: whatever it claims is then on disk too.
        files.write_log(self._log)
        files.draw_curve(self._log)
        moments = self._optimiser.state_dict()["state"]
        save_checkpoint(files.latest, Checkpoint(network, self._standing, moments))
        if progress:
            done = min(self._fraction_done(), 1)
            say(f"{done:4.0%}  step {step:>9,}  {seconds:5.0f} s  validation gap {gap:6.2%}")


def _figures_of_ppo(logger: Logger) -> LogRow:
    """Return the learning rate and the losses that PPO has last recorded, for the run's log."""
    recorded = {name.removeprefix("train/"): value for name, value in logger.name_to_value.items()}
    return {name: float(recorded[name]) for name in _LOGGED if name in recorded}
