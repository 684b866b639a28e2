"""Where the modules went that released pickles and saved specs name."""

from tdma_gym.support.forwarding import forward

MODULES = {"envs.core": "envs.frame.core", "envs.state": "envs.frame.state"}

forward("tdma_gym", MODULES, {})
