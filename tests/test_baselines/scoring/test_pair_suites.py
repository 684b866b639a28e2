"""Suites whose bounds come from pair prices can be loaded, built and verified."""

import json

import pytest

from tdma_baselines import load_suite
from tdma_baselines.scoring import suites
from tdma_baselines.scoring.frames import pair_suites
from tdma_baselines.scoring.frames import suites as frame_suites
from tdma_gym import InputError


def test_large_v2_is_large_v1_with_tighter_bounds():
    first, second = load_suite("large"), load_suite("large-v2")
    assert (first.id, second.id, second.checksum[:12]) == ("large-v1", "large-v2", "57bfa0c8b79b")
    assert second.networks == first.networks
    for old, new in zip(first.references, second.references, strict=True):
        assert old.best == new.best < new.bound < min(old.bound, new.best / 0.96)


def test_a_suite_prints_as_one_line():
    expected = "<Suite large-v2: 10 networks, 0 with a proved optimum, checksum 57bfa0c8b79b>"
    assert repr(load_suite("large-v2")) == expected


def test_building_verifying_and_damaging(tmp_path, monkeypatch):
    monkeypatch.setitem(suites.SIZES, "medium", 2)
    monkeypatch.setitem(suites.SUITES, "medium-v2", pair_suites.__name__)
    monkeypatch.setattr(frame_suites, "_SECONDS_TO_BUILD", 0)  # so that schedules are stored
    monkeypatch.setattr(pair_suites, "SWEEPS", 60)
    monkeypatch.setattr(suites, "FOLDER", tmp_path)
    monkeypatch.setattr(suites, "_load", suites._load.__wrapped__)
    suites.build_suite("medium", tmp_path, jobs=1)
    path = suites.build_suite("medium-v2", tmp_path, jobs=1)
    assert suites.verify_suite("medium-v2", jobs=1) == []

    built, content = load_suite("medium-v2"), json.loads(path.read_text())
    del content["format"], content["version"]
    content["bound"][1] *= 0.9
    pair_suites.FORMAT.write(path, content)
    with pytest.raises(InputError, match="checksum"):
        load_suite("medium-v2")
    pair_suites.FORMAT.write(path, content | {"checksum": suites.checksum(built, content)})
    (fault,) = suites.verify_suite("medium-v2", jobs=1)
    assert "network 1" in fault
