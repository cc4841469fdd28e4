"""A ranking as a LaTeX or Markdown table, to paste into a paper."""

import re

import numpy as np
import xarray as xr

from cyclogrid.core.atomic_write import atomic_write
from cyclogrid.core.durations import format_horizon
from cyclogrid.core.errors import InputError
from cyclogrid.core.paths import PathName, as_path
from cyclogrid.verify.metrics import SCORES

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "−": "$-$"}
_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "*": "{*}"} | {
    sign: f"\\{sign}" for sign in "&%$#_{}"
}


def write_ranking(ranking: xr.Dataset, path: PathName) -> None:
    """Write the result of `rank` as a table with a caption. The LaTeX table needs the package booktabs."""
    metric = ranking.attrs.get("metric", "skill")
    if not {"rank", metric} <= set(ranking) or "method" not in ranking.dims:
        raise InputError(f"{path} would be a typeset ranking. Save cyclogrid.rank(scores), or choose .csv.")
    columns = _columns(ranking, metric)
    rows = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    # The columns up to the method's name are text, and those after it are numbers.
    sides = "".join("l" if number <= rows[0].index("Method") else "r" for number in range(len(columns)))
    typeset = _latex if as_path(path).suffix.lower() == ".tex" else _markdown
    with atomic_write(path) as temporary:
        temporary.write_text(typeset(rows, sides, _caption(ranking, metric)), encoding="utf-8")


def _columns(ranking: xr.Dataset, metric: str) -> dict[str, list[str]]:
    groups = [dim for dim in ranking["rank"].dims if dim != "method"]
    table = ranking.to_dataframe([*groups, "method"]).reset_index()
    if groups:
        table = table.assign(order=table.groupby(groups, sort=False).ngroup()).sort_values(["order", "rank"])
    is_share = metric in SCORES and SCORES[metric].unit == "share"
    unit, scale = ("%", 100) if is_share else (ranking[metric].attrs.get("units", "1"), 1)
    # Other scores keep three digits of the smallest value.
    digits = 1 if is_share else int(np.clip(2 - np.floor(np.log10(_smallest(table[metric]))), 0, 8))

    def numbers(name: str, scale: float = scale, digits: int = digits) -> list[str]:
        return [f"{value:z.{digits}f}".replace("-", "−").replace("nan", "") for value in scale * table[name]]

    columns = {
        str(dim).capitalize(): list(map(format_horizon if dim == "horizon" else str, table[dim]))
        for dim in groups
    }
    columns |= {"Rank": numbers("rank", 1, 0), "Method": list(map(str, table["method"]))}
    columns[ranking[metric].attrs.get("long_name", metric) + f" ({unit})" * (unit != "1")] = numbers(metric)
    if f"{metric}_low" in table:
        ends = zip(numbers(f"{metric}_low"), numbers(f"{metric}_high"), strict=True)
        columns["95 % interval"] = [low and f"{low} to {high}" for low, high in ends]
    if "p_value" in table:
        texts = zip(numbers("p_value", 1, 3), table["p_value"], table["rank"], strict=True)
        columns["p-value"] = [
            "" if place == 1 else "< 0.001" if p < 0.001 else text for text, p, place in texts
        ]
    if "availability" in table and (table["availability"] < 0.9995).any():
        columns["Availability (%)"] = numbers("availability", 100, 1)
    return columns


def _smallest(values: np.ndarray) -> float:
    return float(min(abs(values[abs(values) > 0]), default=1))


def _caption(ranking: xr.Dataset, metric: str) -> str:
    attrs = ranking.attrs
    against = f" against {attrs['reference']}" if metric == "skill" and "reference" in attrs else ""
    sentences = [
        f"Mean {'skill' if metric == 'skill' else ranking[metric].attrs.get('long_name', metric)}{against}.",
        attrs.get("basis"),
        "p_value" in ranking and "The p-value, Holm-corrected, tests the difference from the best method.",
        attrs.get("simulated") and "simulated" not in attrs.get("source", "").lower() and "Simulated data.",
        attrs.get("source") and f"Data: {attrs['source'].rstrip('.')}.",
    ]
    return " ".join(sentence for sentence in sentences if sentence)


def _latex(rows: list[list[str]], sides: str, caption: str) -> str:
    def escape(text: str) -> str:
        return " ".join(text.split()).translate(str.maketrans(_LATEX))

    head, *body = (" & ".join(map(escape, row)) + r" \\" for row in rows)
    opening = [
        r"% Needs \usepackage{booktabs}",
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escape(caption)}}}",
    ]
    table = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule"]
    return "\n".join([*opening, *table, r"\end{tabular}", r"\end{table}", ""])


def _markdown(rows: list[list[str]], sides: str, caption: str) -> str:
    def escape(text: str) -> str:
        # An underscore within a word is no emphasis, and a lone "<" opens no tag.
        return re.sub(r"[\\`*\[\]|&$~]|<(?! )|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))

    head, *body = (f"| {' | '.join(map(escape, row))} |" for row in rows)
    rule = "|" + "".join(":---|" if side == "l" else "---:|" for side in sides)
    return "\n".join([head, rule, *body, "", escape(caption), ""])
