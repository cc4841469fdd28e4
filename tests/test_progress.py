"""The progress bar, in a real notebook kernel."""

import nbclient
import nbformat

CELL = """
import time, dask.array as da, xarray as xr, cyclogrid as cg
slow = da.ones(4, chunks=1).map_blocks(lambda block: time.sleep({}) or block, dtype=float)
cg.save(xr.Dataset(dict(value=("station", slow))), "memory://a.nc")
"""


def test_a_long_call_shows_a_bar_that_then_goes_and_a_short_one_shows_none():
    class Recording(nbclient.NotebookClient):
        def process_message(self, message, cell, index):
            if "display_data" in message["msg_type"]:
                shown.append((index, message["content"]["data"]["text/html"]))
            return super().process_message(message, cell, index)

    quiet = "import cyclogrid.core.progress as progress; progress.QUIET_SECONDS = {}\n"
    cells = [quiet.format(60) + CELL.format(0), quiet.format(0.1) + CELL.format(0.5)]
    shown = []
    Recording(nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))).execute()
    assert {index for index, _ in shown} == {1}
    assert any(" max=" in text and "save" in text for _, text in shown) and shown[-1][1] == ""
