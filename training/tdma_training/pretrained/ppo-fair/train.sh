#!/bin/sh
# Train ppo-fair, as config.json records. It took about 8 minutes of CPU time, beside the 17 of
# ppo-traffic. The run goes to runs/ in the current folder. Any arguments are added to it.
#
# The weights will not repeat exactly: training uses bfloat16 only on a CPU that has it.
set -eu

tdma-gym train --start-from ppo-traffic --scenario near --traffic periodic \
  --horizon 240 --pattern-option whole_lives=yes \
  --objective worst-node --objective proportional \
  --steps 720000 --minibatch 1024 --learning-rate 0.0004 --gae-lambda 0.5 --entropy 0.1 \
  --validate-every 4 --validation-networks 48 --out runs/ppo-fair "$@"
