"""Where the modules and classes went that released pickles, specs and entry points name."""

from tdma_gym.support.importing import forward

MODULES = {
    "cells": "traffic.slotframe",
    "cli.groups": "cli.help_headings",
    "cli.options": "cli.network_options",
    "drawing.cells": "drawing.slotframe",
    "drawing.latex": "drawing.tables",
    "envs.core": "envs.frame.core",
    "envs.frame.rewards": "envs.frame.core",
    "envs.state": "envs.frame.state",
    "envs.traffic.quiet": "envs.traffic.record",
    "fairness": "networks.network",
    "files.cells": "files.slotframes",
    "files.deployments.headerless.columns": "files.deployments.headerless.guessing",
    "files.deployments.headerless.rows": "files.deployments.headerless.guessing",
    "files.deployments.options": "files.deployments.file_options",
    "files.deployments.refusals": "files.deployments.shapes",
    "files.tables.columns": "files.tables.roles",
    "files.traffic_tables.columns": "files.traffic_tables.column_names",
    "flows": "traffic.flows",
    "horizons": "traffic.horizons",
    "instance": "traffic.instance",
    "layouts": "networks.scenarios",
    "links.tables": "links.matrices",
    "network": "networks.network",
    "objectives": "traffic.objectives",
    "packets": "networks.packet_format",
    "patterns": "traffic.patterns",
    "propagation": "networks.propagation",
    "radio": "networks.radio",
    "scenarios": "networks.scenarios",
    "simulation": "networks.simulation",
    "support.forwarding": "support.importing",
}
NAMES = {
    "envs.frame.core.Core": "envs.frame.core.FrameCore",
    "envs.frame.state.View": "envs.frame.state.FrameView",
    "envs.traffic.state.Course": "envs.traffic.state.Progress",
    "envs.traffic.state.Step": "envs.traffic.state.Feedback",
    "envs.traffic.state.View": "envs.traffic.state.TrafficView",
    "envs.traffic.supply.Load": "envs.traffic.supply.PacketBatch",
    "traffic.Episode": "traffic.packets.Episode",
    "traffic.Traffic": "traffic.packets.Traffic",
}

forward("tdma_gym", MODULES, NAMES)
