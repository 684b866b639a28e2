"""Where the modules went that released pickles name."""

from tdma_gym.support.forwarding import forward

MODULES = {
    "methods": "solvers.solve",
    "scoring.agents": "scoring.policies.per_agent",
    "scoring.layout": "scoring.report",
    "scoring.player": "scoring.policies.player",
    "scoring.traffic_suites": "scoring.traffic.suites",
    "traffic.local": "traffic.schedulers.local_plan",
    "traffic.picking": "traffic.schedulers.max_weight",
    "traffic.priced": "traffic.schedulers.priced",
}
RENAMED = {
    "scoring.layout.FrameLayout": "scoring.frames.report.FrameReport",
    "scoring.layout.TrafficLayout": "scoring.traffic.report.TrafficReport",
}

forward("tdma_baselines", MODULES, RENAMED)
