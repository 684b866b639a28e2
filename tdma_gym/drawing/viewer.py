"""The environments' render modes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tdma_gym.drawing.figures import new_figure
from tdma_gym.drawing.frame import FRAME_INCHES, draw_frame
from tdma_gym.drawing.text import frame_text
from tdma_gym.drawing.timeline import draw_episode, episode_text
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Bools, Ints
from tdma_gym.traffic.packets import Episode, Traffic


class Scene(NamedTuple):
    """Something to render, as a picture or as text."""

    draw: Callable[..., None]  # takes a figure, and then the parts
    text: Callable[..., str]  # takes the parts
    parts: tuple[Any, ...]


def frame_scene(net: Network, schedule: Ints, filled: Bools) -> Scene:
    """Return the scene that shows a frame, which may be only partly `filled`."""
    return Scene(draw_frame, frame_text, (net, schedule, filled))


def traffic_scene(net: Network, traffic: Traffic, episode: Episode) -> Scene:
    """Return the scene that shows an episode of traffic so far, as a timeline."""
    return Scene(draw_episode, episode_text, (net, traffic, episode))


class Viewer:
    """An environment's renderer, which also keeps the window of the mode "human"."""

    def __init__(self, frames_per_second: float) -> None:
        """Keep the rate at which a window shows frames. No window is opened yet."""
        self._frames_per_second = frames_per_second
        self._window: Any = None

    def render(self, mode: str, scene: Scene) -> Any:
        """Return a scene as text for "ansi" or pixels for "rgb_array", or show it in a window.

        Where there is no screen for the window, the text is printed.
        """
        if mode == "ansi":
            return scene.text(*scene.parts)
        figure: Any = new_figure(*FRAME_INCHES) if mode == "rgb_array" else self._cleared_window()
        scene.draw(figure, *scene.parts)
        figure.canvas.draw()
        if mode == "rgb_array":
            return np.array(figure.canvas.buffer_rgba())[..., :3].copy()
        if figure.canvas.required_interactive_framework is None:  # no screen
            print(scene.text(*scene.parts))
        else:
            figure.show()
            figure.canvas.start_event_loop(1 / self._frames_per_second)
        return None

    def close(self) -> None:
        """Close the window, if one is open."""
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
            self._window = None

    def _cleared_window(self) -> Any:
        """Return the window's figure, blank. A window is opened if there is none."""
        from matplotlib import pyplot

        if self._window is None or not pyplot.fignum_exists(self._window.number):
            self._window = pyplot.figure(figsize=FRAME_INCHES, layout="constrained")
        self._window.clear()
        return self._window

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes to pickle or copy, leaving out any open window."""
        return {**vars(self), "_window": None}  # a copy opens its own
