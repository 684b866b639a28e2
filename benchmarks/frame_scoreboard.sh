#!/bin/sh
# Train and score the rows of frames in docs/scoreboards.md. Runs go to runs/.
# large_scoreboard.py prints the table of large networks.
set -eu

here=$(dirname "$0")
seeds() { echo "$1/paper-1,$1/paper-2,$1/paper-3"; }

tdma-gym sweep train --seeds 1-3 --steps 250000 --out runs/frame-short
tdma-gym sweep train --seeds 1-3 --steps 0 --out runs/frame-untrained
tdma-gym train --policy whole-frame --rounds 40 --steps 0 --out runs/mixed-untrained
python "$here/stock_ppo.py" frame runs/frame-stock.zip
python "$here/stock_ppo.py" frame-defaults runs/frame-stock-defaults.zip

tdma-gym evaluate ppo --samples 64 --baselines none --suite paper
tdma-gym evaluate "short=$(seeds runs/frame-short)" "untrained=$(seeds runs/frame-untrained)" \
  runs/frame-stock.zip runs/frame-stock-defaults.zip --baselines none --suite paper
for suite in paper medium bluetooth; do
  tdma-gym evaluate ppo ppo-mixed runs/mixed-untrained --suite $suite --jobs 1
done
python "$here/without_mlp.py"
