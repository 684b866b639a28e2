"""The ids of the environments, and their registration with Gymnasium."""

from typing import Any

import gymnasium

from tdma_gym.errors import InputError

NODE_ID, SLOT_ID, TRAFFIC_ID = "TDMANode-v0", "TDMASlot-v0", "TDMATraffic-v0"


def register(env_id: str, *, whole_slot: bool = False, **arguments: Any) -> None:
    """Register an environment id with preset arguments, for `gymnasium.make` and `make_vec`.

    Args:
        env_id: The new id, such as `"MyFactory-v0"`.
        whole_slot: For frames, True makes it a kind of `TDMASlot-v0`. With the default, False, it
            is a kind of `TDMANode-v0`.
        **arguments: The environment's arguments, such as `scenario=`. With `traffic=` or
            `instance=` among them it is a kind of `TDMATraffic-v0`. They are checked only when an
            environment is made.

    Raises:
        InputError: If `whole_slot` is given together with traffic.
    """
    if "traffic" in arguments or "instance" in arguments:
        if whole_slot:
            raise InputError("whole_slot is for frames: with traffic, every step is a slot")
        module, kind = "traffic_env", "Traffic"
    else:
        module, kind = "single", "Slot" if whole_slot else "Node"
    gymnasium.register(
        env_id,
        entry_point=f"tdma_gym.envs.{module}:TDMA{kind}Env",
        vector_entry_point=f"tdma_gym.envs.vector:TDMA{kind}VectorEnv",
        kwargs=arguments,
    )


def register_built_in() -> None:
    """Register `TDMANode-v0`, `TDMASlot-v0` and `TDMATraffic-v0` with Gymnasium."""
    register(NODE_ID)
    register(SLOT_ID, whole_slot=True)
    register(TRAFFIC_ID, traffic="periodic")
