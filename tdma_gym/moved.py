"""Where the modules and classes went that released pickles and saved specs name."""

from tdma_gym.support.forwarding import forward, keep_old_names

MODULES = {"envs.core": "envs.frame.core", "envs.state": "envs.frame.state"}
# In each of these modules: the new name for each old one.
CLASSES = {
    "envs.frame.core": {"Core": "FrameCore"},
    "envs.frame.state": {"View": "FrameView"},
    "envs.traffic.state": {"Course": "Progress", "Step": "Feedback", "View": "TrafficView"},
    "envs.traffic.supply": {"Load": "PacketBatch"},
}

forward("tdma_gym", MODULES, {})
keep_old_names("tdma_gym", CLASSES)
