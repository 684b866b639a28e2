"""What passes the rehearsal survives its run. What would not is refused first, and by name."""

import dataclasses
import functools
import pickle
import random
import shutil
import threading
import types
import warnings

import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from torch import nn

import tdma_gym
from support import SAMPLES
from tdma_baselines import score
from tdma_gym import InputError, as_graph
from tdma_training import (
    GraphNetwork,
    GraphPolicy,
    TDMAVecEnv,
    TrainConfig,
    Variety,
    load_policy,
    resume,
    train,
)
from tdma_training.runs import trainer

# A module that is sound must get no warning either.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ID = "TDMATraffic-v0"
SHORT = {"name": "periodic", "horizon": 12}
WIDTH = 8


class Plain(nn.Module):
    """A small network for any of the three problems. Subclasses add their own `middle`."""

    def __init__(self, problem="traffic"):
        super().__init__()
        self.problem = problem
        features = {"traffic": len(tdma_gym.NODE_FEATURES), "agents": 8, "frames": 6}[problem]
        self.first, self.last = nn.Linear(features, WIDTH), nn.Linear(WIDTH, 2)
        self.add_parts()

    def add_parts(self):
        pass

    def middle(self, hidden):
        return hidden

    def forward(self, observation):
        rows = len(observation["gain"])
        if self.problem == "traffic":
            nodes = as_graph(observation).nodes
        elif self.problem == "agents":
            nodes = observation["queue"].reshape(rows, -1, 8)
        else:
            nodes = observation["candidates"].reshape(rows, -1, 6)
        scores, values = self.last(self.middle(self.first(nodes).tanh())).unbind(-1)
        logits = scores if self.problem == "frames" else nn.functional.pad(scores, (1, 0))
        return logits, values.flatten(1).sum(1)


def with_part(make, use=lambda part, hidden: part(hidden)):
    """A class whose attribute `part` is `make()`, and whose middle is `use(part, hidden)`."""

    class WithPart(Plain):
        def add_parts(self):
            self.part = make()

        def middle(self, hidden):
            return use(self.part, hidden)

    return WithPart


def with_middle(function):
    return with_part(lambda: function)


def in_precision(dtype):
    class InPrecision(Plain):
        def add_parts(self):
            self.to(dtype)

    return InPrecision


def square():
    return nn.Linear(WIDTH, WIDTH)


def times(part, hidden):
    return hidden * part


class Autocast(Plain):
    def forward(self, observation):
        with torch.autocast("cpu", torch.bfloat16):
            return super().forward(observation)


class DoubleFirst(Plain):
    def add_parts(self):
        self.first.double()

    def middle(self, hidden):
        return hidden.float()


class Compiled(Plain):
    def add_parts(self):
        self.compile(backend="eager")


class Keeps(Plain):
    """It keeps its activations, a count of its calls, and a lock that cannot be copied."""

    def add_parts(self):
        self.calls, self.lock = 0, threading.Lock()

    def middle(self, hidden):
        self.calls += 1
        self.seen = {"hidden": [hidden], "choice": torch.distributions.Categorical(logits=hidden)}
        return hidden


class Caches(Plain):
    """It keeps constants by size: in a dict, in a buffer that grows, and in new buffers."""

    def add_parts(self):
        self.ramps = {}
        self.register_buffer("ones", torch.ones(0, 1))

    def middle(self, hidden):
        width = hidden.shape[-2]
        if width not in self.ramps:
            self.ramps[width] = torch.linspace(1, 2, width)[:, None]
        if len(self.ones) < width:
            self.ones = torch.ones(width, 1)
        if not hasattr(self, f"eye_{width}"):
            self.register_buffer(f"eye_{width}", torch.eye(width))
        return getattr(self, f"eye_{width}") @ (hidden * self.ramps[width] * self.ones[:width])


class Counts(Plain):
    """Its answer depends on how often it has learned, which it keeps as extra state."""

    def add_parts(self):
        self.updates = 0

    def middle(self, hidden):
        self.updates += self.training
        return hidden * (1 + self.updates / 10)

    def get_extra_state(self):
        return {"updates": self.updates}

    def set_extra_state(self, state):
        self.updates = state["updates"]


class Assorted(Plain):
    """It has buffers of several types, and weights that are tied, frozen, unused or lazy."""

    def add_parts(self):
        self.register_buffer("projection", torch.randn(WIDTH, WIDTH) / 3)
        self.register_buffer("is_kept", torch.ones(WIDTH, dtype=torch.bool))
        self.register_buffer("scale", torch.tensor(2.0), persistent=False)
        self.layers = nn.ModuleDict({"a/b": square(), "tied": square(), "frozen": square()})
        self.layers["tied"].weight = self.layers["a/b"].weight
        self.layers["frozen"].requires_grad_(False)
        self.layers["lazy"] = nn.LazyLinear(WIDTH)
        self.unused = square()
        self.in_order = [*self.layers.values(), nn.Tanh()]  # a plain list of registered layers

    def middle(self, hidden):
        for layer in self.in_order:
            hidden = hidden + layer(hidden)
        return hidden @ self.projection * self.is_kept * self.scale


def normalised(norm, hidden):
    return norm(hidden.reshape(-1, WIDTH)).view_as(hidden)


def noisy(hidden):
    return hidden + torch.randn_like(hidden) * np.random.rand() * random.random()  # noqa: NPY002


def noisy_where_positive(hidden):
    """How many numbers it draws depends on the data, so one row's noise depends on the others."""
    hidden, chosen = hidden.clone(), hidden > 0
    hidden[chosen] += torch.randn_like(hidden[chosen])
    return hidden


class ShiftsLogits(Plain):
    """Its logits depend on the whole batch, and its policy does not."""

    def forward(self, observation):
        logits, value = super().forward(observation)
        return logits - logits.max().detach(), value


class AttendsInAutocast(Autocast):
    """PyTorch's fused fast path fails on it."""

    def add_parts(self):
        layer = nn.TransformerEncoderLayer(WIDTH, 2, WIDTH, batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, 1)

    def middle(self, hidden):
        nodes = hidden.flatten(1, 2)
        padding = (torch.arange(nodes.shape[1]) == 1).expand(len(nodes), -1)
        return self.encoder(nodes, src_key_padding_mask=padding).view_as(hidden)


class Logs(Plain):
    """It counts its updates, and writes to a ring of recent means, but uses neither."""

    def add_parts(self):
        self.updates, self.next, self.means = 0, 0, [0.0] * 1000

    def middle(self, hidden):
        self.updates += self.training
        self.means[self.next] = hidden.mean().item()
        self.next = (self.next + 1) % 1000
        return hidden


ORDINARY = {
    "assorted": Assorted,
    "autocast": Autocast,
    "batch norm": with_part(
        lambda: nn.Sequential(nn.BatchNorm1d(WIDTH), nn.Dropout(0.2)), normalised
    ),
    "bfloat16": in_precision(torch.bfloat16),
    "caches": Caches,
    "compiled": Compiled,
    "double": in_precision(torch.float64),
    "double first": DoubleFirst,
    "extra state": Counts,
    "half": in_precision(torch.float16),
    "keeps": Keeps,
    "logs": Logs,
    "noisy": with_middle(noisy),
    "noisy by the data": with_middle(noisy_where_positive),
    "shifted logits": ShiftsLogits,
    "spectral norm": with_part(lambda: nn.utils.parametrizations.spectral_norm(square())),
    "weight norm": with_part(lambda: nn.utils.weight_norm(square())),
}


def run(folder, module, problem="traffic", source="small", **settings):
    keywords = {} if problem == "traffic" else {"problem": problem}
    usual = {"steps": 1, "episodes": 8, "validation_networks": 1, "policy_kwargs": keywords}
    config = TrainConfig(policy=module, local=problem == "agents", **usual | settings)
    traffic = None if problem == "frames" else SHORT
    return train(folder, source, config, traffic=traffic, overwrite=True, progress=False)


def learned(module, **options):
    """A stock model of this module, after one update."""
    envs = TDMAVecEnv(2, ID, scenario="small", **options)
    settings = {"n_steps": 8, "batch_size": 16, "n_epochs": 1, "seed": 0}
    return MaskablePPO(GraphPolicy, envs, policy_kwargs={"network": module}, **settings).learn(16)


def observations(**options):
    envs = gymnasium.make_vec(ID, 8, scenario="small", **options)
    envs.reset(seed=1)
    return [envs.step(np.zeros((8, 3), int))[0] for _ in range(4)][-1]


def output_of(module):
    """Straight from the module, with none of the product's wrappers."""
    dtype = module.first.weight.dtype
    batch = {key: torch.tensor(rows, dtype=dtype) for key, rows in observations().items()}
    torch.manual_seed(0), np.random.seed(0), random.seed(0)  # noqa: NPY002
    with torch.no_grad():
        return module.eval()(batch)


def assert_same(one, other):
    torch.testing.assert_close(one, other, rtol=0, atol=0)


@pytest.fixture
def saved_modules(monkeypatch):
    """The live module behind each checkpoint that is written."""
    modules, save = [], trainer.save_checkpoint

    def watched(path, checkpoint):
        modules.append(checkpoint.network.module)
        save(path, checkpoint)

    monkeypatch.setattr(trainer, "save_checkpoint", watched)
    return modules


@pytest.mark.filterwarnings("ignore::FutureWarning")  # weight_norm is deprecated
@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_pytorch_comes_back_as_it_was_trained(kind, tmp_path, saved_modules):
    run(tmp_path, ORDINARY[kind])
    before = saved_modules[-1].last.weight.clone()
    resume(tmp_path, steps=400, progress=False)
    trained = saved_modules[-1]
    assert not torch.equal(trained.last.weight, before)
    assert_same(output_of(load_policy(tmp_path / "latest.safetensors").module), output_of(trained))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_pytorch_works_in_a_stock_model_and_outside_it(kind, tmp_path):
    model = learned(ORDINARY[kind])
    policy = load_policy(model.policy.module)
    model.save(tmp_path / "model.zip")
    reopened = MaskablePPO.load(tmp_path / "model.zip")
    assert policy(observations()).shape == reopened.predict(observations())[0].shape == (8, 3)
    assert_same(output_of(policy.module), output_of(model.policy.module))
    assert_same(output_of(reopened.policy.module), output_of(model.policy.module))


@pytest.mark.parametrize("problem", ["agents", "frames"])
@pytest.mark.parametrize("kind", ["bfloat16", "caches", "double", "extra state"])
def test_ordinary_pytorch_works_on_the_other_problems(kind, problem, tmp_path, saved_modules):
    run(tmp_path, ORDINARY[kind], problem)
    reopened = load_policy(tmp_path / "latest.safetensors").module
    assert_same(list(reopened.parameters()), list(saved_modules[-1].parameters()))
    assert reopened.first.weight.dtype == saved_modules[-1].first.weight.dtype


def test_a_run_in_16_bits_opens_where_they_are_rounded_otherwise(tmp_path):
    def off_by(factor):
        class Off(Autocast):
            def forward(self, observation):
                logits, value = super().forward(observation)
                return logits * factor, value * factor

        return Off

    run(tmp_path, Autocast)
    rounded_otherwise = off_by(1 + 2**-6)
    assert type(load_policy(tmp_path, policy=rounded_otherwise).module) is rounded_otherwise
    with pytest.warns(UserWarning, match="no longer computes"):
        load_policy(tmp_path, policy=off_by(2))


def test_a_transformer_works_under_autocast(tmp_path):
    policy = run(tmp_path, AttendsInAutocast)
    assert policy(observations()).shape == load_policy(policy.module)(observations()).shape
    assert torch.backends.mha.get_fastpath_enabled()


def test_what_a_module_caches_as_it_is_scored_can_be_learned_with():
    policy = load_policy(Caches())
    policy(observations())
    logits, _ = policy.module({key: torch.tensor(rows) for key, rows in observations().items()})
    logits.sum().backward()
    assert policy.module.first.weight.grad.any()


def test_a_module_may_draw_noise_from_a_generator_of_its_own(tmp_path, saved_modules):
    run(tmp_path, with_part(np.random.default_rng, lambda rng, hidden: hidden + rng.normal()))
    reopened = load_policy(tmp_path / "latest.safetensors").module
    assert_same(reopened.state_dict(), saved_modules[-1].state_dict())


def test_a_lazy_layer_that_is_never_called_stays_lazy(tmp_path):
    policy = run(tmp_path, with_part(lambda: nn.LazyLinear(3), lambda _, hidden: hidden))
    assert policy.module.part.has_uninitialized_params()


def test_a_module_that_is_compiled_whole_plays_as_the_plain_one():
    module = GraphNetwork(8, 1)
    compiled = load_policy(torch.compile(module, backend="eager"))
    actions = load_policy(module)(observations())
    np.testing.assert_array_equal(compiled(observations()), actions)


class Unsaved(Plain):
    """Its running mean is in a buffer that is not persistent."""

    def add_parts(self):
        self.register_buffer("mean", torch.zeros(WIDTH), persistent=False)

    def middle(self, hidden):
        if self.training:
            self.mean.lerp_(hidden.detach().reshape(-1, WIDTH).mean(0), 0.1)
        return hidden - self.mean


class Forgets(Counts):
    def set_extra_state(self, state):
        pass


class OddState(Plain):
    def get_extra_state(self):
        return {"sizes": {3, 4}}

    def set_extra_state(self, state):
        pass


def layer_by_width(layers, hidden):
    width = str(hidden.shape[-2])
    if width not in layers:
        layers[width] = square()
    return layers[width](hidden)


def gated_mean(gate, hidden):
    return hidden + gate * hidden.mean(0)


def with_counter(use, start=0):
    """A class that counts its updates in a plain dict. Its middle is `use(count, hidden)`."""

    def counting(self, hidden):
        self.counts["updates"] = self.counts["updates"] + self.training
        return use(self.counts["updates"], hidden)

    class WithCounter(Plain):
        middle = counting

        def add_parts(self):
            self.counts = {"updates": start}

    return WithCounter


class WarmsUp(Plain):
    def add_parts(self):
        self.updates = 0

    def middle(self, hidden):
        self.updates += self.training
        return hidden.sin() if self.updates > 5000 else hidden


def running_mean(rate):
    """A class whose buffer follows the mean of its batches, in eval mode too."""

    class RunningMean(Plain):
        def add_parts(self):
            self.register_buffer("mean", torch.zeros(WIDTH))

        def middle(self, hidden):
            self.mean = self.mean.lerp(hidden.detach().reshape(-1, WIDTH).mean(0), rate)
            return hidden - self.mean

    return RunningMean


def across_the_batch(attention, hidden):
    nodes = hidden.flatten(1, 2)
    return nn.functional.dropout(attention(nodes, nodes, nodes)[0], 0.1).view_as(hidden)


Listed = with_part(lambda: [square()], lambda part, hidden: part[0](hidden))
Projects = with_part(lambda: torch.randn(WIDTH), times)
Mixes = with_middle(lambda hidden: hidden - hidden.mean(0))
CANNOT_LEARN = {
    "list": (Listed, r"`part\[0\].weight`.*ModuleList"),
    "nested": (
        with_part(lambda: {"a": (square(),)}, lambda part, hidden: part["a"][0](hidden)),
        r"`part\['a'\]\[0\].weight`",
    ),
    "namespace": (
        with_part(lambda: types.SimpleNamespace(layer=square()), lambda part, x: part.layer(x)),
        "`part.layer.weight`",
    ),
    "tensor": (with_part(lambda: torch.randn(WIDTH, requires_grad=True), times), "`part`"),
    "scaled parameter": (with_part(lambda: nn.Parameter(torch.randn(WIDTH)) / 2, times), "`part`"),
    "late layer": (with_part(nn.ModuleDict, layer_by_width), r"`part.\d.weight`.*__init__"),
    "sparse": (
        with_part(
            lambda: nn.Embedding(1, WIDTH, sparse=True),
            lambda part, hidden: hidden + part(torch.tensor(0)),
        ),
        "`part.weight` a sparse gradient",
    ),
    "root of zero": (with_middle(lambda hidden: (0 * hidden).sqrt()), "`first.weight`.*NaN"),
    "mean of batch": (Mixes, "others in its batch"),
    "noise and mean": (with_middle(lambda x: noisy(x) - x.mean(0)), "others in its batch"),
    "attention and dropout": (
        with_part(lambda: nn.MultiheadAttention(WIDTH, 2, dropout=0.1), across_the_batch),
        "others in its batch.*batch_first=True, or is a mean, max or norm taken over the batch",
    ),
    "running mean": (running_mean(0.1), "`mean` in eval mode.*only if self.training"),
}
CANNOT_BE_SAVED = {
    "random tensor": (Projects, "differs in `part`"),
    "random array": (
        with_part(lambda: np.random.default_rng().permutation(WIDTH), lambda part, x: x[..., part]),
        "differs in `part`",
    ),
    "random tensor and own noise": (
        with_part(
            lambda: (torch.randn(WIDTH), np.random.default_rng(0)),
            lambda part, hidden: hidden * part[0] + part[1].normal(),
        ),
        r"differs in `part\[0\]`",
    ),
    "buffer": (Unsaved, "differs in `mean`"),
    "counter": (Forgets, "differs in `updates`"),
    "counter that switches late": (WarmsUp, "`updates` changes.*register_buffer"),
    "counter that anneals": (
        with_counter(lambda count, hidden: hidden / max(0.1, 1 - count / 1e6)),
        r"`counts\['updates'\]` changes",
    ),
    "counter in a tensor": (
        with_counter(lambda count, hidden: hidden * (1 + (count > 100)), torch.tensor(0)),
        r"`counts\['updates'\]` changes",
    ),
}
REFUSED = CANNOT_LEARN | CANNOT_BE_SAVED | {"odd state": (OddState, "`_extra_state`")}


def assert_refused_and_nothing_lost(folder, cause, *arguments, **settings):
    shutil.copytree(SAMPLES / "run-3", folder / "run")
    before = {path: path.read_bytes() for path in (folder / "run").iterdir()}
    with pytest.raises(InputError, match=cause):
        run(folder / "run", *arguments, **settings)
    assert before == {path: path.read_bytes() for path in (folder / "run").iterdir()}


@pytest.mark.parametrize("kind", REFUSED)
def test_what_cannot_work_is_refused_by_name(kind, tmp_path):
    module, cause = REFUSED[kind]
    assert_refused_and_nothing_lost(tmp_path, cause, module)


@pytest.mark.parametrize("problem", ["agents", "frames"])
@pytest.mark.parametrize("kind", ["list", "mean of batch", "buffer"])
def test_the_other_problems_refuse_the_same(kind, problem, tmp_path):
    module, cause = REFUSED[kind]
    assert_refused_and_nothing_lost(tmp_path, cause, module, problem)


def test_a_size_that_only_validation_has_is_rehearsed(tmp_path):
    def of_one_size(sizes, hidden):
        sizes.add(hidden.shape[-2])
        if len(sizes) > 1:
            raise InputError("a second size")
        return hidden

    module, source = with_part(set, of_one_size), Variety(clusters=(2, 2), slots=(3, 6))
    settings = {"source": source, "validation_networks": 4}
    assert_refused_and_nothing_lost(tmp_path, "a second size", module, "frames", **settings)


@pytest.mark.parametrize("kind", CANNOT_LEARN)
def test_a_stock_model_refuses_what_cannot_learn(kind):
    module, cause = CANNOT_LEARN[kind]
    with pytest.raises(InputError, match=cause):
        learned(module)


@pytest.mark.parametrize("kind", CANNOT_BE_SAVED)
def test_a_stock_model_warns_of_what_its_zip_would_lose(kind):
    module, cause = CANNOT_BE_SAVED[kind]
    with pytest.warns(UserWarning, match=cause):
        assert learned(module).num_timesteps == 16


@pytest.mark.parametrize("kind", ["list", "mean of batch"])
def test_a_stored_model_with_a_fault_opens_with_a_warning(kind, tmp_path):
    module, cause = REFUSED[kind]
    envs = TDMAVecEnv(2, ID, scenario="small")
    MaskablePPO(GraphPolicy, envs, policy_kwargs={"network": module}).save(tmp_path / "model.zip")
    with pytest.warns(UserWarning, match=cause):
        assert MaskablePPO.load(tmp_path / "model.zip").predict(observations())[0].shape == (8, 3)


def remembering(memory, hidden):
    memory["mean"] = (memory.get("mean", 0) + hidden.detach().mean()) / 2 + 1
    return hidden + memory["mean"]


@pytest.mark.parametrize(
    ("module", "cause"),
    [
        (with_part(lambda: torch.ones(WIDTH, requires_grad=True), times), "`part`.*neither train"),
        (
            with_part(lambda: [nn.Dropout()], lambda part, hidden: part[0](hidden)),
            r"`part\[0\]`.*training mode",
        ),
        (with_part(dict, remembering), r"`part\['mean'\]`.*only if self.training"),
    ],
)
def test_a_module_that_runs_but_not_as_it_was_meant_to_is_warned_of(module, cause, tmp_path):
    with pytest.warns(UserWarning, match=cause):
        assert type(run(tmp_path, module).module) is module


@pytest.mark.parametrize("entry", ["train", "stock", "bare"])
def test_a_slight_dependence_on_other_rows_gets_a_warning_everywhere(entry, tmp_path):
    module = with_part(lambda: nn.Parameter(torch.tensor(0.02), requires_grad=False), gated_mean)
    use = {"train": functools.partial(run, tmp_path), "stock": learned}
    with pytest.warns(UserWarning, match="others in its batch, though its choices hardly"):
        use.get(entry, lambda module: load_policy(module()))(module)


def test_a_mean_behind_a_gate_that_starts_shut_is_noticed(tmp_path):
    with pytest.warns(UserWarning, match="others in its batch"):
        run(tmp_path, with_part(lambda: nn.Parameter(torch.zeros(1)), gated_mean))


def test_buffers_that_move_slowly_in_eval_mode_come_back_as_they_were_saved(
    tmp_path, saved_modules
):
    with pytest.warns(UserWarning, match="`mean`.*only if self.training"):  # noqa: PT031
        run(tmp_path, running_mean(0.005))
        resume(tmp_path, steps=400, progress=False)
        reopened = load_policy(tmp_path / "latest.safetensors").module
    assert_same(reopened.state_dict(), saved_modules[-1].state_dict())


def with_output(change):
    """A class that returns `change(logits, value)`."""

    class WithOutput(Plain):
        def forward(self, observation):
            return change(*super().forward(observation))

    return WithOutput


def test_a_module_that_squeezes_a_batch_of_one_is_told_so(tmp_path):
    module = with_output(lambda logits, value: (logits, value.squeeze()))
    cause = r"^for a batch of 1,.*squeeze\(-1\)"
    assert_refused_and_nothing_lost(tmp_path, cause, module)
    with pytest.warns(UserWarning, match=cause):
        learned(module)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        (lambda logits, value: logits, InputError, "two tensors"),
        (lambda logits, value: (logits, value[:, None]), InputError, "values of the shape"),
        (lambda logits, value: logits.no_such_method(), AttributeError, "no_such_method"),
    ],
)
def test_a_bare_module_that_runs_at_no_size_is_refused_at_once(change, error, cause):
    with pytest.raises(error, match=cause):
        load_policy(with_output(change)())


def test_a_bare_module_may_need_the_features_of_links():
    class NeedsLinks(Plain):
        def forward(self, observation):
            as_graph(observation).link_nodes.sum()
            return super().forward(observation)

    assert load_policy(NeedsLinks())(observations(link_context=True)).shape == (8, 3)


def test_a_bare_module_is_refused_only_for_what_makes_its_scores_wrong():
    with pytest.raises(InputError, match="others in its batch"):
        load_policy(Mixes())
    for module in (Listed(), Projects(), Plain().requires_grad_(False)):
        assert_same(output_of(load_policy(module).module), output_of(module))


def test_a_bare_module_of_one_size_is_checked_when_it_is_first_played():
    def flat(layer, hidden):
        return layer(hidden.flatten(1)).view_as(hidden)

    def make():
        return nn.Linear(9 * WIDTH, 9 * WIDTH)

    assert load_policy(with_part(make, flat)())(observations()).shape == (8, 3)
    mixing = load_policy(with_part(make, lambda layer, x: flat(layer, x - x.mean(0)))())
    with pytest.raises(InputError, match="others in its batch"):
        mixing(observations())


def test_a_copy_that_still_uses_its_original_is_warned_of():
    class Tied(Plain):
        def add_parts(self):
            self.layer = square()
            self.middle = lambda hidden: self.layer(hidden)

    with pytest.warns(UserWarning, match="`middle` still uses the original"):
        load_policy(Tied())


def test_the_rehearsal_changes_nothing_in_a_run(tmp_path, monkeypatch):
    def end_of(training):
        torch.manual_seed(5)
        shared = nn.Sequential(square(), nn.BatchNorm1d(WIDTH), nn.Dropout(0.2))
        module = with_part(lambda: shared, lambda part, x: noisy(normalised(part, x)))
        return training(module).state_dict()

    def in_our_trainer(module):
        run(tmp_path, module)
        return load_policy(tmp_path / "latest.safetensors").module

    trainings = in_our_trainer, lambda module: learned(module).policy.module
    rehearsed = list(map(end_of, trainings))
    for user in ("runs.trainer", "sb3.graph_policy"):
        monkeypatch.setattr(f"tdma_training.{user}.rehearse", lambda *_: None)
    assert_same(list(map(end_of, trainings)), rehearsed)


def of_dropout(rate):
    """Classes of one name, which have the same weights and give the same answers."""
    return with_part(functools.partial(nn.Dropout, rate))


def test_each_of_two_classes_of_one_name_keeps_its_runs(tmp_path):
    settings = {"steps": 1, "episodes": 8, "validation_networks": 1}
    first, second = (TrainConfig(policy=of_dropout(rate), **settings) for rate in (0.1, 0.5))
    options = {"traffic": SHORT, "progress": False}
    policies = [train(tmp_path / "a", "small", dataclasses.replace(first, seed=1), **options)]
    assert train(tmp_path / "b", "small", second, **options).module.part.p == 0.5
    policies.append(load_policy(tmp_path / "a"))
    policies.append(resume(tmp_path / "a", steps=400, progress=False))
    going_on = TrainConfig(start_from=tmp_path / "a", **settings)
    policies.append(train(tmp_path / "c", "small", going_on, **options))
    assert [policy.module.part.p for policy in policies] == [0.1] * 4
    assert pickle.loads(pickle.dumps(first)) == first


def test_a_run_from_elsewhere_is_told_that_its_name_has_several_classes(tmp_path):
    first, second = of_dropout(0.1), of_dropout(0.5)
    run(tmp_path / "run", first)
    TrainConfig(policy=second)
    shutil.copytree(tmp_path / "run", tmp_path / "copy")
    with pytest.warns(UserWarning, match="classes have the name"):
        load_policy(tmp_path / "copy")
    assert type(load_policy(tmp_path / "copy", policy=first).module) is first
    assert type(run(tmp_path / "next", first, start_from=tmp_path / "copy").module) is first
    for checkpoint in (tmp_path / "copy").glob("*.safetensors"):
        checkpoint.unlink()  # as if the run was stopped before its first
    assert type(resume(tmp_path / "copy", policy=first, progress=False).module) is first


def test_a_class_whose_parameters_have_moved_does_not_resume(tmp_path):
    run(tmp_path, with_part(lambda: nn.Parameter(torch.ones(1)), lambda _, hidden: hidden))
    with pytest.raises(InputError, match="no longer has the parameters"):
        resume(tmp_path, steps=400, policy=Plain, progress=False)


class Sized(Plain):
    """It takes a list or a tuple of sizes, and changes the list."""

    def __init__(self, sizes):
        super().__init__()
        if isinstance(sizes, list):
            sizes.append(WIDTH)
        else:
            sizes = (*sizes, WIDTH)
        layers = map(nn.Linear, [WIDTH, *sizes], sizes)
        self.layers = nn.Sequential(*layers)

    def middle(self, hidden):
        return self.layers(hidden)


@pytest.mark.parametrize("sizes", [[4, 5], (4, 5)])
def test_keywords_build_the_same_module_every_time(sizes, tmp_path):
    module = run(tmp_path, Sized, policy_kwargs={"sizes": sizes}).module
    assert [layer.out_features for layer in module.layers] == [4, 5, WIDTH]
    assert len(sizes) == 2


class DropsIfPair(Plain):
    def __init__(self, rates):
        super().__init__()
        self.drop = nn.Dropout(rates[0] if isinstance(rates, tuple) else 0)

    def middle(self, hidden):
        return self.drop(hidden)


@pytest.mark.parametrize(
    ("rates", "cause"),
    [
        ((0.25, 0.5), r"policy_kwargs.*\(0.25, 0.5\) becomes \[0.25, 0.5\]"),
        (float("inf"), "policy_kwargs.*JSON"),
    ],
)
def test_keywords_that_json_would_change_are_refused(rates, cause, tmp_path):
    assert_refused_and_nothing_lost(tmp_path, cause, DropsIfPair, policy_kwargs={"rates": rates})


class ByLayer(Plain):
    """It takes numbers by layer. Those of `rates` and `gains` are lost if the keys are text."""

    def __init__(self, sizes=(), rates=({},), gains=None):
        super().__init__()
        self.sizes = {int(layer): size for layer, size in dict(sizes).items()}
        self.drop = nn.Dropout(rates[0].get(0, 0))
        self.gain = (gains or {}).get(0, 1)

    def middle(self, hidden):
        return self.drop(hidden) * self.gain


def test_keys_that_are_not_text_are_refused_only_if_they_build_another_network(tmp_path):
    policy = run(tmp_path / "fine", ByLayer, policy_kwargs={"sizes": {0: 8, "1": 4}})
    assert policy.module.sizes == {0: 8, 1: 4}
    with pytest.raises(InputError, match=r"policy_kwargs\['rates'\]\[0\] has the key 0"):
        TrainConfig(policy=ByLayer, policy_kwargs={"rates": [{0: 0.25}]})
    keywords = {"gains": {0: 2}}
    assert_refused_and_nothing_lost(tmp_path, "another network", ByLayer, policy_kwargs=keywords)


def test_a_module_keeps_the_link_context_that_it_learned_with(tmp_path):
    model = learned(GraphNetwork, links="drift", link_delay=2, link_context=True)
    with torch.no_grad():  # in place of a long run, so that the links' features count
        model.policy.module.links["encode"].normal_()
    model.save(tmp_path / "model.zip")
    reopened = MaskablePPO.load(tmp_path / "model.zip")
    unknown = GraphNetwork()
    unknown.load_state_dict(model.policy.module.state_dict())
    with pytest.warns(UserWarning, match="answers differently with link_context"):
        policies = {"unknown": load_policy(unknown)}
    policies["live"] = load_policy(model.policy.module)
    policies["reopened"] = load_policy(reopened.policy.module)
    net = tdma_gym.get_scenario("small").sample(0)
    instance = tdma_gym.Instance(net, tdma_gym.get_pattern(SHORT).sample(net, 0))
    with warnings.catch_warnings(action="ignore"):
        board = score({"model": model, **policies}, instance, baselines=[], episodes=2)
    assert board["live"].utility == board["reopened"].utility == board["model"].utility
    assert board["unknown"].utility != board["model"].utility


def test_a_module_that_is_shown_other_queues_than_it_learned_from_is_warned_of():
    module = learned(Plain, queue_depth=1).policy.module
    assert load_policy(module)(observations(queue_depth=1)).shape == (8, 3)
    with pytest.warns(UserWarning, match="learned with queue_depth=1, and is played with 4"):
        load_policy(module)(observations())


def test_the_graph_network_needs_no_hook_that_pytorch_2_3_lacks(monkeypatch):
    monkeypatch.delattr(nn.Module, "register_load_state_dict_pre_hook", raising=False)
    assert not load_policy("ppo-graph").module.links["encode"].any()


def test_a_stock_model_takes_weights_from_before_links():
    policy = learned(GraphNetwork, link_context=True).policy
    assert policy.module.links["encode"].any()
    state = {name: value for name, value in policy.state_dict().items() if ".links." not in name}
    policy.load_state_dict(state)
    assert not policy.module.links["encode"].any()
