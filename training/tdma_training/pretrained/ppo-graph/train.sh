#!/bin/sh
# Train ppo-graph, as config.json records. It took about 25 minutes of CPU time.
# The run goes to runs/ in the current folder. Any arguments are added to it.
#
# The latest weights repeat on one machine. The best may not: checkpoints also go by the clock.
set -eu

tdma-gym train --policy graph --scenario paper --scenario medium \
  --traffic periodic --traffic periodic --traffic periodic --traffic periodic \
  --traffic sporadic --traffic retry \
  --steps 7000000 --learning-rate 0.003 --gae-lambda 0.6 \
  --validate-every 100 --validation-networks 32 --out runs/ppo-graph "$@"
