#!/bin/sh
# Train ppo-fair, as config.json records. It took about 25 minutes of CPU time, beside the 17 of
# ppo-traffic. The run goes to runs/ in the current folder. Any arguments are added to it.
#
# The weights will not repeat exactly: training uses bfloat16 only on a CPU that has it.
set -eu

tdma-gym train --start-from ppo-traffic --scenario near --traffic periodic \
  --horizon 240 --pattern-option whole_lives=yes \
  --objective worst-node --objective proportional \
  --steps 2800000 --minibatch 1024 --learning-rate 0.0008 --gae-lambda 0.25 --entropy 0.05 \
  --validate-every 100 --validation-networks 96 --out runs/ppo-fair "$@"
