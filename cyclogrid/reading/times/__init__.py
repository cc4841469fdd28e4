"""Turning written stamps into a regular UTC axis."""
