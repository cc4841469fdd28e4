#!/usr/bin/env bash
# From INMET's yearly archives (about 300 MB) to a report and a map. Arguments go to `cyclogrid run`.
set -euo pipefail
cd "$(dirname "$0")/.."

cyclogrid fetch inmet --years 2022/2024 --out data/inmet
cyclogrid run --config workflows/southeast_brazil.toml "$@"
cyclogrid map results/southeast_brazil --variable mean_ghi --out results/southeast_brazil/mean_ghi.pdf
