"""From whatever a user calls a policy to an adapter that plays it.

`resolve` looks at the policy, and picks an `Adapter` from `planners`, `stepping` or `batched`. The
user picks the one in `per_agent`. The other modules find out how a function is to be called, or a
model was trained, and build the environment that it expects.
"""
