"""From a survey of either kind to a network: its sinks, its clusters and checks on both."""
