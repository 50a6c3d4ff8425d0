"""Demand forms and the markets built on them, with their closed forms."""
