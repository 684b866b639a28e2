#!/bin/sh
# Train ppo-traffic, as the two config files record. It took about 17 minutes of CPU time.
# Runs go to runs/ in the current folder. Any arguments are added to the second run.
#
# The weights will not repeat exactly. The first run was stopped by hand, checkpoints are also taken
# every two minutes, and training uses bfloat16 only on a CPU that has it.
set -eu

python "$(dirname "$0")/first_run.py"

tdma-gym train --start-from runs/ppo-traffic-first \
  --traffic periodic --traffic periodic --traffic sporadic --traffic retry \
  --steps 240000 --learning-rate 0.001 --gae-lambda 0.7 --entropy 0.1 --validate-every 50 \
  --out runs/ppo-traffic "$@"
