"""TDMA scheduling for reinforcement learning: networks, environments, files and simulation.

The names below are the public ones. Importing the package registers `TDMANode-v0`, `TDMASlot-v0`
and `TDMATraffic-v0` with Gymnasium.
"""

from tdma_gym import moved  # noqa: F401
from tdma_gym.drawing.frame import draw_schedule
from tdma_gym.drawing.timeline import draw_timeline
from tdma_gym.envs.agents import WithLocalViews, parallel_env
from tdma_gym.envs.flat import FlatWithMask
from tdma_gym.envs.graph import LINK_FEATURES, NODE_FEATURES, as_graph
from tdma_gym.envs.graph_wrapper import GraphObservation
from tdma_gym.envs.registration import register, register_built_in
from tdma_gym.errors import InputError
from tdma_gym.files.links import read_hopping, read_links, write_links
from tdma_gym.files.networks import read_network, write_network
from tdma_gym.files.schedules import read_schedule, write_schedule
from tdma_gym.files.slotframes import read_cells, write_cells
from tdma_gym.files.traffic import read_flows, read_traffic, write_traffic
from tdma_gym.links.matrices import Links
from tdma_gym.links.sources import get_links
from tdma_gym.networks.network import Network
from tdma_gym.networks.packet_format import PacketFormat
from tdma_gym.networks.propagation import LinkBudget, LogDistance
from tdma_gym.networks.scenarios import SCENARIOS, Scenario, get_scenario
from tdma_gym.networks.simulation import Simulation, simulate
from tdma_gym.traffic.flows import Flows
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import get_objective
from tdma_gym.traffic.packets import Traffic
from tdma_gym.traffic.patterns import get_pattern
from tdma_gym.traffic.slotframe import Cells

__all__ = [
    "LINK_FEATURES",
    "NODE_FEATURES",
    "SCENARIOS",
    "Cells",
    "FlatWithMask",
    "Flows",
    "GraphObservation",
    "InputError",
    "Instance",
    "LinkBudget",
    "Links",
    "LogDistance",
    "Network",
    "PacketFormat",
    "Scenario",
    "Simulation",
    "Traffic",
    "WithLocalViews",
    "as_graph",
    "draw_schedule",
    "draw_timeline",
    "get_links",
    "get_objective",
    "get_pattern",
    "get_scenario",
    "parallel_env",
    "read_cells",
    "read_flows",
    "read_hopping",
    "read_links",
    "read_network",
    "read_schedule",
    "read_traffic",
    "register",
    "simulate",
    "write_cells",
    "write_links",
    "write_network",
    "write_schedule",
    "write_traffic",
]

register_built_in()
del register_built_in
