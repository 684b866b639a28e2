"""The radios: a network, its loss formula, the scenarios that draw one, and a simulator."""
