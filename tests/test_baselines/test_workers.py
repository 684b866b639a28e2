"""`fan_out` on local processes and on Dask, above all when pieces or workers fail."""

import importlib
import os
import threading
from pathlib import Path

import dask
import pytest
from distributed import LocalCluster

from tdma_baselines import workers
from tdma_baselines.workers import fan_out
from tdma_gym import InputError

pytestmark = pytest.mark.slow


def local_cluster(count, processes=False):
    """Start a Dask cluster of `count` workers on this machine."""
    return LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        processes=processes,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=50,
    )


@pytest.fixture(params=["cores", "cluster"])
def where(request):
    """Give the arguments that send `fan_out` to local processes, or to a Dask cluster."""
    if request.param == "cores":
        yield {"jobs": 2}
    else:
        with local_cluster(1) as cluster:
            yield {"dask": cluster.scheduler_address}


def until_error(error, match, *arguments, **options):
    """Run `fan_out`, assert that it raises this error, and return what it finished before."""
    finished = {}
    with pytest.raises(error, match=match):
        finished.update(fan_out(*arguments, **options))
    return finished


class NotInstalledThere:
    """An object whose pickle a worker cannot open, since it needs a missing module."""

    def __reduce__(self):
        return importlib.import_module, ("not_installed_there",)


def test_a_piece_that_fails_is_named_and_the_others_are_kept(where):
    cause = "piece 1: a worker cannot open it .*not_installed_there"
    assert until_error(InputError, cause, str, [5, NotInstalledThere(), 7], **where) == {
        0: "5",
        2: "7",
    }
    cause = r"b: ValueError: invalid literal.* \(also unfinished: d\)"
    pieces, names = ["1", "x", "3", "y"], "abcd"
    assert until_error(RuntimeError, cause, int, pieces, names=names, **where) == {0: 1, 2: 3}
    cause = "piece 0: TypeError: cannot pickle"
    assert until_error(RuntimeError, cause, lambda _: threading.Lock(), [0, 1], **where) == {}


def test_without_workers_an_error_keeps_its_type():
    assert until_error(ValueError, "in piece 1", int, ["1", "x", "3"], jobs=1) == {0: 1}


def test_relative_paths_mean_the_callers_folder(tmp_path, monkeypatch):
    for name in ("one", "two"):  # the same processes serve both
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        Path("file").write_text(name)
        assert dict(fan_out(Path.read_text, [Path("file")] * 2, jobs=2)) == {0: name, 1: name}


def test_a_worker_without_the_callers_folder_finds_no_file_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    with workers._working_folder.set_to(str(tmp_path / "elsewhere")):
        assert os.listdir() == []
    assert os.listdir() == ["file"]


def test_a_lone_worker_gets_the_work():
    with local_cluster(1) as cluster:
        done = fan_out(
            lambda _: threading.current_thread().name, range(4), dask=cluster.scheduler_address
        )
        assert ["Dask" in name for _, name in done] == [True] * 4


def test_a_local_process_that_dies_gives_an_error():
    assert until_error(InputError, "piece 0: a local process died", os._exit, [1, 1], jobs=2) == {}


def test_only_the_piece_that_kills_workers_is_blamed():
    """With one worker, the pieces queued behind it die with it."""
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(1, processes=True) as cluster,
    ):
        finished = until_error(
            InputError,
            "piece 0: every worker that took it died.*logs$",
            lambda piece: piece or os._exit(1),
            [0, 1],
            dask=cluster.scheduler_address,
        )
    assert finished == {1: 1}


def test_a_cluster_without_workers_or_scheduler_does_not_hang(monkeypatch, capsys):
    monkeypatch.setattr(workers, "_SECONDS_BETWEEN_CHECKS", 0.05)
    with local_cluster(0) as cluster:
        address = cluster.scheduler_address
        with monkeypatch.context() as patch:
            patch.setattr(workers, "_SECONDS_WITHOUT_WORKERS", 0.1)
            until_error(InputError, "piece 0: .* no worker", str, [0], dask=address)
        assert "Waiting for a Dask worker" in capsys.readouterr().err
        monkeypatch.setattr(workers, "say", lambda _: cluster.close())
        until_error(InputError, "piece 0: .* went away", str, [0], dask=address)
