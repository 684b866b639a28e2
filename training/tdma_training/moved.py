"""Where the modules went that released pickles and entry points name."""

from tdma_gym.support.forwarding import forward

_OF_FRAMES = ("planner", "whole_frame")
_OF_TRAFFIC = ("critic", "dispatcher", "local", "relations")
MODULES = {
    "decoding": "frames.policy",
    "graph_network": "own.graph_network",
    "planner": "frames.planner",
    "policies": "frames",
    "policies.outlook": "traffic.lookahead",
    "saved_models": "sb3.saved_models",
    "traffic_policies": "traffic.policy",
    **{f"policies.{name}": f"frames.{name}" for name in _OF_FRAMES},
    **{f"policies.{name}": f"traffic.{name}" for name in _OF_TRAFFIC},
}
RENAMED = {
    "graph_network._add_link_weights": "own.weights.add_link_weights",
    "policies.outlook.Outlook": "traffic.lookahead.Lookahead",
    "policies.relations.GraphNetwork": "traffic.relations.RelationalNetwork",
}

forward("tdma_training", MODULES, RENAMED)
