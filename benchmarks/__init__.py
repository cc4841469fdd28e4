"""cyclogrid beside its peers: accuracy, speed and scale. Run with ``make benchmark``."""
