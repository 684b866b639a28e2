"""Environment ids."""

from typing import Any

import gymnasium

from tdma_gym.errors import InputError

NODE_ID, SLOT_ID, TRAFFIC_ID = "TDMANode-v0", "TDMASlot-v0", "TDMATraffic-v0"


def register(env_id: str, *, whole_slot: bool = False, **arguments: Any) -> None:
    """Register an id for `gymnasium.make` and `make_vec`, with `arguments` such as `scenario=`.

    With `traffic=` or `instance=` among them it is a kind of `TDMATraffic-v0`.
    """
    if "traffic" in arguments or "instance" in arguments:
        if whole_slot:
            raise InputError("whole_slot is for frames: with traffic, every step is a slot")
        single, kind = "traffic_env", "Traffic"
    else:
        single, kind = "single", "Slot" if whole_slot else "Node"
    gymnasium.register(
        env_id,
        entry_point=f"tdma_gym.envs.{single}:TDMA{kind}Env",
        vector_entry_point=f"tdma_gym.envs.vector:TDMA{kind}VectorEnv",
        kwargs=arguments,
    )


def register_built_in() -> None:
    register(NODE_ID)
    register(SLOT_ID, whole_slot=True)
    register(TRAFFIC_ID, traffic="periodic")
