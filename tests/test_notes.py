"""Notes on the input are values, whatever the warning filters."""

import warnings

import pytest
import xarray as xr

from cyclogrid.core.errors import InputWarning
from cyclogrid.core.notes import collect_notes, note, notes_of
from cyclogrid.core.stage import stage


@stage
def doubtful_stage(message):
    note(message)
    return xr.Dataset()


def test_a_result_carries_its_notes_when_warnings_are_ignored():
    with warnings.catch_warnings(action="ignore"):
        results = doubtful_stage("First."), doubtful_stage("Second."), doubtful_stage("First.")
    assert notes_of(*results) == ["First.", "Second."]


def test_a_note_is_also_a_warning_and_holds_no_secret():
    with pytest.warns(InputWarning, match=r"^https://host/a\.csv is odd\.$"):
        doubtful_stage("https://me:password@host/a.csv?token=1 is odd.")


@pytest.mark.filterwarnings("error")
def test_each_note_is_shown_once_unless_it_is_muted():
    shown = []
    with collect_notes(show=shown.append) as notes:
        doubtful_stage("Twice."), doubtful_stage("Twice.")
        with collect_notes(mute=True):
            note("Muted.")
    assert shown == notes == ["Twice."]
