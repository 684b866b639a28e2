"""Environment ids."""

from typing import Any

import gymnasium

NODE_ID, SLOT_ID = "TDMANode-v0", "TDMASlot-v0"


def register(env_id: str, *, whole_slot: bool = False, **arguments: Any) -> None:
    """Register an id for `gymnasium.make` and `make_vec`, with `arguments` such as `scenario=`."""
    kind = "Slot" if whole_slot else "Node"
    gymnasium.register(
        env_id,
        entry_point=f"tdma_gym.envs.single:TDMA{kind}Env",
        vector_entry_point=f"tdma_gym.envs.vector:TDMA{kind}VectorEnv",
        kwargs=arguments,
    )


def register_built_in() -> None:
    register(NODE_ID)
    register(SLOT_ID, whole_slot=True)
