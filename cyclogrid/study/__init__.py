"""The chain of all stages, from files to results."""
