#!/bin/sh
# Train ppo-mixed, as config.json records. It took 6 minutes of CPU time.
# Runs go to runs/ in the current folder. Any arguments are added to every run, as in --steps 1000.
# Checkpoints are also taken every two minutes, so on another machine a different one may be best.
set -eu

tdma-gym train --policy whole-frame --scenario paper --scenario varied --rounds 40 \
  --steps 1200000 --episodes 1024 --minibatch 1024 --epochs 2 --learning-rate 0.01 \
  --entropy 0.03 --validate-every 50 --out runs/ppo-mixed "$@"
