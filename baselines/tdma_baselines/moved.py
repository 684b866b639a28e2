"""Where the modules and classes went that released pickles, specs and entry points name."""

from tdma_gym.support.forwarding import forward

MODULES = {
    "assignment": "frames.assignment",
    "batch": "frames.batch",
    "bounds": "frames.bounds",
    "bounds.blocks": "frames.bounds.blocks",
    "bounds.bound": "certificates.bound",
    "bounds.columns": "frames.bounds.column_generation",
    "bounds.pairs": "frames.bounds.pairs",
    "bounds.pairs.descent": "frames.bounds.pairs.descent",
    "bounds.pairs.harms": "frames.bounds.pairs.harms",
    "bounds.pairs.labels": "frames.bounds.pairs.labels",
    "bounds.pairs.lanes": "frames.bounds.pairs.lanes",
    "bounds.pairs.pricing": "frames.bounds.pairs.pricing",
    "bounds.pairs.soft": "frames.bounds.pairs.soft",
    "bounds.pairs.squares": "frames.bounds.pairs.squares",
    "bounds.pairs.sweeps": "frames.bounds.pairs.sweeps",
    "bounds.pairs.triangles": "frames.bounds.pairs.triangles",
    "bounds.recheck": "frames.bounds.recheck",
    "bounds.relaxation": "frames.bounds.relaxation",
    "bounds.simplex": "frames.bounds.simplex",
    "commands.options": "commands.shared_options",
    "methods": "frames.solvers.solve",
    "scoring.agents": "scoring.policies.per_agent",
    "scoring.layout": "scoring.report",
    "scoring.player": "scoring.policies.player",
    "scoring.traffic_suites": "scoring.traffic.suites",
    "solvers": "frames.solvers",
    "solvers.anneal": "frames.solvers.anneal",
    "solvers.axial": "frames.solvers.axial",
    "solvers.cover": "frames.solvers.cover",
    "solvers.exact": "frames.solvers.exact",
    "solvers.greedy": "frames.solvers.greedy",
    "solvers.lagrangian": "frames.solvers.lagrangian",
    "solvers.methods": "frames.solvers.methods",
    "solvers.small": "frames.solvers.small",
    "solvers.solve": "frames.solvers.solve",
    "traffic.local": "traffic.schedulers.local_plan",
    "traffic.picking": "traffic.schedulers.max_weight",
    "traffic.priced": "traffic.schedulers.priced",
    "traffic.schedulers.groups": "traffic.schedulers.by_groups",
}
NAMES = {
    "certificates.PairBound": "frames.pair_bound.PairBound",
    "certificates.pair_bound": "frames.pair_bound.pair_bound",
    "scoring.layout.FrameLayout": "scoring.frames.report.FrameReport",
    "scoring.layout.TrafficLayout": "scoring.traffic.report.TrafficReport",
}

forward("tdma_baselines", MODULES, NAMES)
