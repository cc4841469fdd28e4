#!/usr/bin/env bash
# Forecasts from the latest files. With cyclogrid on cron's PATH, this line runs it ten past every hour:
#   10 * * * * /path/to/workflows/live.sh
# Stale or unreadable data end it with status 2 and a message, and the last forecast stays as it was.
set -euo pipefail
cd "$(dirname "$0")/.."

cyclogrid forecast data/model.nc --config workflows/live.toml --max-age 3h --out results/forecast.csv "$@"
