"""Turning files into tables of cells."""
