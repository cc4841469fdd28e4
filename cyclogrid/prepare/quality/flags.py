"""The bits of the ``flags`` variable. Stored files hold these values, so they never change."""

from typing import Any

import numpy as np

FLAG_TYPE = np.int16

PHYSICAL_LIMIT = 1
RARE_LIMIT = 2
STUCK = 4
INTERPOLATED = 8
NIGHT_SIGNAL = 16
AFTER_NIGHT_SIGNAL = 32
STUCK_IN_HINDSIGHT = 64
INTERPOLATED_IN_HINDSIGHT = 128
BEFORE_NIGHT_SIGNAL = 256
CLOCK_SHIFT = 512
DARK_SPELL = 1024
# The bits from 2**11 to 2**14 are left to the user. A user's other flags are moved to the last of them.
USER_BITS, USER_FLAG = 0b1111 << 11, 2**14

REAL_TIME = PHYSICAL_LIMIT | RARE_LIMIT | STUCK | INTERPOLATED | NIGHT_SIGNAL | AFTER_NIGHT_SIGNAL

MEANINGS = {
    PHYSICAL_LIMIT: "physical_limit",
    RARE_LIMIT: "rare_limit",
    STUCK: "stuck",
    INTERPOLATED: "interpolated",
    NIGHT_SIGNAL: "night_signal",
    AFTER_NIGHT_SIGNAL: "after_night_signal",
    STUCK_IN_HINDSIGHT: "stuck_in_hindsight",
    INTERPOLATED_IN_HINDSIGHT: "interpolated_in_hindsight",
    BEFORE_NIGHT_SIGNAL: "before_night_signal",
    CLOCK_SHIFT: "clock_shift",
    DARK_SPELL: "dark_spell",
}


def flag_attrs() -> dict[str, Any]:
    return {
        "long_name": "quality flags",
        "standard_name": "quality_flag",
        "flag_masks": np.array(list(MEANINGS), FLAG_TYPE),
        "flag_meanings": " ".join(MEANINGS.values()),
        "real_time_mask": FLAG_TYPE(REAL_TIME),
        "comment": "Any flag rejects a sample. Those in real_time_mask depend on no later sample.",
    }
