#!/bin/sh
# Train and score the rows on links in docs/scoreboards.md. Run it in the clone. Runs go to runs/.
set -eu

graph="--start-from ppo-graph --traffic periodic --links drift --seeds 0-2 --learning-rate 0.002
  --gae-lambda 0.6 --validate-every 100 --validation-networks 128"
seeds() { echo "$1/paper-0,$1/paper-1,$1/paper-2"; }

tdma-gym sweep train $graph --link-delay 4 --steps 3000000 --out runs/drift-late
tdma-gym sweep train $graph --steps 1200000 --out runs/drift

for suite in drift drift-late; do
  tdma-gym evaluate "trained=$(seeds runs/$suite)" ppo-traffic ppo-graph ppo-local --suite paper-$suite
done
