"""How often the scoreboard's 95% intervals hold the truth. docs/scoreboards.md sums this up."""

import numpy as np

from tdma_baselines.scoring.statistics import bootstrap

TRIALS, NETWORKS = 2000, 200


def trial(rng: np.random.Generator, seeds: int) -> list[bool]:
    """For two methods of true mean 0: whether 0 is in the first's interval, and in the pair's."""
    networks = rng.exponential(size=NETWORKS) - 1
    first, second = (
        rng.normal(size=(seeds, 1)) + networks + rng.normal(size=(seeds, NETWORKS))
        for _ in range(2)
    )
    return [low <= 0 <= high for low, high in (bootstrap(first), bootstrap(first, second))]


if __name__ == "__main__":
    print("| Seeds | The interval holds the true mean | Two equal methods differ |\n|--:|--:|--:|")
    for seeds in (2, 3, 5, 10):
        rng = np.random.default_rng(seeds)
        mean, pair = np.mean([trial(rng, seeds) for _ in range(TRIALS)], axis=0)
        print(f"| {seeds} | {mean:.1%} | {1 - pair:.1%} |")
