"""Self-contained HTML pages."""

from cyclogrid.report.leaders import wilcoxon_can_decide
from cyclogrid.report.stations import Contents, write_report

__all__ = ["Contents", "wilcoxon_can_decide", "write_report"]
