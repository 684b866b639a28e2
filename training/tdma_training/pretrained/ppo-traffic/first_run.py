"""The first run of ppo-traffic. The command line can give neither its `Variety` nor its end."""

from tdma_training import TrainConfig, Variety, train

BEST_STEP = 1_323_360  # of first-log.csv; the second run began with that checkpoint


class StoppedEarly(TrainConfig):
    """The learning rate falls as if all `steps` were to come, but the run ends at `BEST_STEP`."""

    def progress(self, step: int, seconds: float) -> float:
        return 1.0 if step >= BEST_STEP else super().progress(step, seconds)


config = StoppedEarly(
    steps=2_800_000,
    width=24,
    rounds=18,
    episodes=256,
    minibatch=512,
    learning_rate=0.004,
    gae_lambda=0.7,
    entropy=0.1,
    validate_every=25,
)
scenarios: list[str | Variety] = ["paper", "paper", "paper", Variety(clusters=(5, 12))]
patterns = ["periodic", "periodic", "sporadic", "retry"]
train("runs/ppo-traffic-first", scenarios, config, traffic=patterns)
