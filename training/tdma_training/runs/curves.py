"""The learning curves of several runs in one figure. Only their logs are read, with no PyTorch."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tdma_gym.drawing.curves import draw_curves
from tdma_gym.errors import InputError, one_of
from tdma_gym.support.paths import FilePath
from tdma_training.runs.folder import AXES, RunFolder
from tdma_training.runs.sweeps import runs_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Seeds = FilePath | Sequence[FilePath]  # one method's run folders, or the folder of its sweep


def plot_curves(runs: Seeds | Mapping[str, Seeds], against: str = "steps") -> "Figure":
    """Draw how the validation gaps of training runs fell, in one figure.

    A method with several seeds gets their mean, in a band from the best seed to the worst.

    Args:
        runs: A run folder; a list of them, or a sweep's folder, for the seeds of one method; or a
            dict of those by name. A sweep over several scenarios gives a line for each.
        against: The horizontal axis: `"steps"`, the default, or `"seconds"` of training by the
            clock.

    Returns:
        The Matplotlib figure. It has a note if the runs were not validated on the same instances.

    Raises:
        InputError: If there is no run, a folder has no log that can be read, a name or one of a
            method's runs is given twice, or the axis is unknown.
    """
    one_of("axis", against, AXES)
    methods = _runs_by_label(runs)
    if not methods:
        raise InputError("there is nothing to plot: give a run folder")
    curves = {name: [run.read_curve(against) for run in seeds] for name, seeds in methods.items()}
    first, *others = (run.validated_on() for seeds in methods.values() for run in seeds)
    alike = all(other == first for other in others)
    note = "The runs differ in the networks, traffic, links or objective of their validation."
    return draw_curves(curves, against, "" if alike else note)


def _runs_by_label(runs: Seeds | Mapping[str, Seeds]) -> dict[str, list[RunFolder]]:
    """Return the run folders behind each line of a plot of learning curves, by the line's name.

    An unnamed method has its first folder's name, and a sweep gives a line for each scenario.
    Raises `InputError` if a method has no folder, or if a name or one of its runs is given twice.
    """
    named = runs if isinstance(runs, Mapping) else {None: runs}
    methods: dict[str, list[RunFolder]] = {}
    for name, given in named.items():
        paths = _paths(given)
        name = Path(os.path.abspath(paths[0])).name if name is None else str(name)
        for label, seeds in _lines_of(name, paths).items():
            if label in methods:
                raise InputError(f"the name {label!r} is given twice")
            methods[label] = seeds
    return methods


def _paths(given: Seeds) -> list[Path]:
    """Return a method's folder or folders as a list of paths, or raise `InputError`."""
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if not listed or not all(isinstance(one, str | os.PathLike) and one for one in listed):
        raise InputError(f"a method needs a folder, or a list of folders, not {given!r}")
    return [Path(one) for one in listed]  # type: ignore[arg-type]


def _lines_of(name: str, paths: list[Path]) -> dict[str, list[RunFolder]]:
    """Return one method's run folders by the name of their line in a plot of learning curves.

    There is one line, `name`, unless the only path is a sweep over several scenarios, which each
    get one. Raises `InputError` if a path is given twice.
    """
    if len(paths) == 1 and (swept := runs_in(paths[0])):
        return {
            name if len(swept) == 1 else f"{name}, {scenario}": seeds
            for scenario, seeds in swept.items()
        }
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError(f"{name} has the same run twice")
    return {name: [RunFolder(path) for path in paths]}
