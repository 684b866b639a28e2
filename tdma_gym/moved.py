"""Where the modules and classes went that released pickles, specs and entry points name."""

from tdma_gym.support.forwarding import forward

MODULES = {
    "cells": "traffic.slotframe",
    "cli.groups": "cli.help_headings",
    "cli.options": "cli.network_options",
    "drawing.cells": "drawing.slotframe",
    "envs.core": "envs.frame.core",
    "envs.state": "envs.frame.state",
    "fairness": "networks.fairness",
    "files.cells": "files.slotframes",
    "files.deployments.headerless.columns": "files.deployments.headerless.guessing",
    "files.deployments.options": "files.deployments.file_options",
    "files.tables.columns": "files.tables.roles",
    "files.traffic_tables.columns": "files.traffic_tables.column_names",
    "flows": "traffic.flows",
    "horizons": "traffic.horizons",
    "instance": "traffic.instance",
    "layouts": "networks.layouts",
    "links.tables": "links.matrices",
    "network": "networks.network",
    "objectives": "traffic.objectives",
    "packets": "networks.packet_format",
    "patterns": "traffic.patterns",
    "propagation": "networks.propagation",
    "radio": "networks.radio",
    "scenarios": "networks.scenarios",
    "simulation": "networks.simulation",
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
