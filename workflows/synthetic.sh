#!/usr/bin/env bash
# The paper's Monte Carlo study: 100 simulated series of 5,000 samples. Arguments go to `cyclogrid synthetic`.
set -euo pipefail
cd "$(dirname "$0")/.."

cyclogrid synthetic --out results/synthetic --series 100 --length 5000 --seed 0 "$@"
