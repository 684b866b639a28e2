#!/bin/sh
# Train ppo, as config.json records. It took 32 minutes on one core.
# Runs go to runs/ in the current folder. Any arguments are added to every run, as in --steps 1000.
# Checkpoints are also taken every two minutes, so on another machine a different one may be best.
set -eu

tdma-gym train --scenario paper --steps 3000000 --episodes 256 --minibatch 512 --out runs/ppo "$@"
