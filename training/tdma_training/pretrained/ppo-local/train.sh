#!/bin/sh
# Train ppo-local, as the four config files record. It took about 25 minutes.
# Runs go to runs/ in the current folder. Any arguments are added to every run, as in --steps 1000.
#
# Each run starts from the best checkpoint of the one before. (third-config.json calls the second
# run's weights "ppo-local".) Checkpoints are also taken every two minutes, and the first two runs'
# best ones were such. So the weights will not repeat exactly.
set -eu

periodic="--traffic periodic --traffic periodic --traffic periodic"

tdma-gym train --policy local --traffic periodic --traffic sporadic --traffic retry \
  --steps 330000 --gae-lambda 0.5 --validate-every 50 --out runs/ppo-local-first "$@"

tdma-gym train --start-from runs/ppo-local-first \
  $periodic --traffic sporadic --traffic sporadic --traffic retry \
  --steps 800000 --seed 1 --minibatch 512 --learning-rate 0.004 --gae-lambda 0.5 \
  --validate-every 200 --validation-networks 24 --out runs/ppo-local-second "$@"

tdma-gym train --start-from runs/ppo-local-second \
  $periodic --traffic sporadic --traffic sporadic --traffic retry \
  --steps 2000000 --seed 2 --episodes 512 --minibatch 1024 --learning-rate 0.003 --gae-lambda 0.5 \
  --entropy 0.02 --validate-every 20 --validation-networks 48 --out runs/ppo-local-third "$@"

tdma-gym train --start-from runs/ppo-local-third \
  $periodic $periodic --traffic sporadic --traffic retry \
  --steps 2200000 --seed 3 --episodes 512 --minibatch 1024 --learning-rate 0.004 --gae-lambda 0.7 \
  --entropy 0.02 --validate-every 30 --validation-networks 48 --out runs/ppo-local "$@"
