"""Several panels on a new figure, or in the place of the axes that the user gives."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec

from cyclogrid.plot.style import figure_and_axes, new_figure

INK = "#1c2127"


def panels(
    ax: Axes | None, rows: int, columns: int, *, size: tuple[float, float], share: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure and a grid of axes, row by row. Given axes make way for the grid."""
    if ax is None:
        figure = new_figure(size)
        return figure, list(figure.subplots(rows, columns, sharex=share, sharey=share, squeeze=False).flat)
    figure, ax = figure_and_axes(ax)
    if rows == columns == 1:
        return figure, [ax]
    place, box = ax.get_subplotspec(), ax.get_position()
    edges = box.x0, box.y0, box.x1, box.y1
    grid = place.subgridspec(rows, columns) if place else GridSpec(rows, columns, figure, *edges)
    ax.remove()
    return figure, list(grid.subplots(sharex=share, sharey=share, squeeze=False).flat)
