import importlib.util
import sys

import numpy as np
import pytest

SOURCE = """
from cyclogrid.forecasting.methods.compiled_loops import compiled

@compiled
def double(number):
    return 2 * number
"""


@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi"])
@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda content: content[:99], lambda _: np.random.default_rng(0).bytes(999)]
)
def test_a_damaged_cache_is_written_anew(tmp_path, monkeypatch, pattern, damage):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    (tmp_path / "loop.py").write_text(SOURCE, encoding="utf-8")

    def loaded_from_cache():
        spec = importlib.util.spec_from_file_location("loop", tmp_path / "loop.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "loop", module)
        spec.loader.exec_module(module)
        assert module.double(21) == 42
        return bool(module.double.stats.cache_hits)

    assert not loaded_from_cache()
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert [loaded_from_cache(), loaded_from_cache()] == [False, True]
