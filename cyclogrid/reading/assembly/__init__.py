"""Joining parsed tables into the blocks of a network."""
