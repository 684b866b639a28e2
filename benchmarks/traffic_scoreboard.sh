#!/bin/sh
# Train and score every row of traffic in docs/scoreboards.md. Run it in the clone. Runs go to runs/.
set -eu

patterns="--traffic periodic --traffic sporadic --traffic retry"
seeds() { echo "$1/paper-0,$1/paper-1,$1/paper-2"; }

tdma-gym sweep train $patterns --seeds 0-2 --steps 200000 --validate-every 50 --out runs/traffic-short
tdma-gym sweep train $patterns --seeds 0-2 --steps 0 --validation-networks 1 --out runs/traffic-untrained
python "$(dirname "$0")/stock_ppo.py" traffic runs/traffic-stock.zip
tdma-gym sweep train --policy examples.own_network:Attention --traffic periodic --seeds 0-2 \
  --steps 600000 --out runs/attention
for seed in 0 1 2; do
  python "$(dirname "$0")/stock_ppo.py" graph runs/graph-stock-$seed.zip $seed
done

for suite in paper-retry paper-periodic paper-sporadic bluetooth-periodic; do
  tdma-gym evaluate ppo-traffic "short=$(seeds runs/traffic-short)" \
    "untrained=$(seeds runs/traffic-untrained)" --suite $suite --jobs 1
  tdma-gym evaluate ppo-graph --baselines max-weight --suite $suite --jobs 1
  tdma-gym evaluate "attention=$(seeds runs/attention)" --baselines max-weight --suite $suite
  # Differences are from the first policy, so the local ones get a table of their own.
  tdma-gym evaluate ppo-local --baselines local-plan --suite $suite --jobs 1
done

# A stock model fits only the size that it was trained on.
for suite in paper-retry paper-periodic paper-sporadic; do
  tdma-gym evaluate graph=runs/graph-stock-0.zip,runs/graph-stock-1.zip,runs/graph-stock-2.zip \
    runs/traffic-stock.zip --baselines max-weight --suite $suite
done

# The table of fair objectives.
for suite in near-proportional near-worst-node; do
  tdma-gym evaluate ppo-fair ppo-traffic ppo-graph --suite $suite --jobs 1
done
