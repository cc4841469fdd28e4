"""Runs the notebooks, in one kernel so that the package is imported once."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parents[2].glob("notebooks/*.ipynb"))


def run_notebooks(paths, folder):
    """Each path's notebook with new outputs, as if it had run alone."""
    notebooks = {path: nbformat.read(path, 4) for path in paths}
    joined = nbformat.v4.new_notebook()
    for notebook in notebooks.values():
        joined.cells += [nbformat.v4.new_code_cell("%reset -f"), *notebook.cells]
    NotebookClient(joined, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    for notebook in notebooks.values():
        for count, cell in enumerate((cell for cell in notebook.cells if cell.cell_type == "code"), start=1):
            # A progress bar leaves an empty output behind, if the call took long enough to show one.
            cell.outputs = [each for each in cell.outputs if each.get("text") or any(each.data.values())]
            # The explorer needs a running kernel, and its scripts take megabytes.
            if "cg.explore(" in cell.source:
                assert any(
                    "application/vnd.holoviews_exec.v0+json" in each.get("data", {}) for each in cell.outputs
                )
                cell.outputs = [each for each in cell.outputs if each.output_type == "stream"]
            for part in (cell, *cell.outputs):
                if "execution_count" in part:
                    part.execution_count = count
    return notebooks
