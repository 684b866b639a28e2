"""Gymnasium's two interfaces, each written once, round the core of any problem."""
