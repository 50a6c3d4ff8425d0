"""Sensitivity learners, price plans and the network game."""
