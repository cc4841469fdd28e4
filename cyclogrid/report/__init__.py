"""Self-contained HTML pages."""

from cyclogrid.report.contents import Contents
from cyclogrid.report.ranking import wilcoxon_can_decide
from cyclogrid.report.stations import write_report

__all__ = ["Contents", "wilcoxon_can_decide", "write_report"]
