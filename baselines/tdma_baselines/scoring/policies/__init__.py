"""From whatever a user calls a policy to an adapter that plays it."""
