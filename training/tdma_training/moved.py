"""Where the modules and classes went that released pickles, specs and entry points name."""

from tdma_gym.support.importing import forward

MODULES = {
    "commands.options": "commands.training_options",
    "commands.patterns": "commands.training_options",
    "decoding": "frames.policy",
    "graph_network": "own.graph_network",
    "groups": "copy_groups",
    "own.architectures": "architectures",
    "planner": "frames.planner",
    "policies": "frames",
    "policies.critic": "traffic.critic",
    "policies.dispatcher": "traffic.dispatcher",
    "policies.local": "traffic.local",
    "policies.outlook": "traffic.lookahead",
    "policies.planner": "frames.planner",
    "policies.relations": "traffic.relations",
    "policies.whole_frame": "frames.whole_frame",
    "saved_models": "sb3.saved_models",
    "sb3.as_trained": "sb3.saved_models",
    "traffic_policies": "traffic.policy",
}
NAMES = {
    "graph_network._add_link_weights": "own.weights.add_link_weights",
    "policies.outlook.Outlook": "traffic.lookahead.Lookahead",
    "policies.outlook._Timeline": "traffic.lookahead._HeadPackets",
    "policies.relations.GraphNetwork": "traffic.relations.RelationalNetwork",
    "policies.whole_frame._Scene": "frames.whole_frame._FrameScene",
}

forward("tdma_training", MODULES, NAMES)
