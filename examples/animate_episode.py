"""Record the pretrained policy filling a frame. Usage: python animate_episode.py [OUT.gif]"""

import sys

import gymnasium
from PIL import Image

import tdma_training

policy = tdma_training.load_policy("ppo")
env = gymnasium.make("tdma_gym:TDMANode-v0", render_mode="rgb_array")
observation, info = env.reset(seed=3)
frames = [env.render()]
while "schedule" not in info:
    observation, _, _, _, info = env.step(policy(observation))
    frames.append(env.render())

# One palette for all frames keeps the file small.
palette = Image.fromarray(frames[-1]).quantize(128)
first, *rest = (
    Image.fromarray(f).quantize(palette=palette, dither=Image.Dither.NONE) for f in frames
)
path = sys.argv[1] if len(sys.argv) > 1 else "episode.gif"
first.save(path, save_all=True, append_images=rest, duration=[350] * len(rest) + [3000], loop=0)
print(f"Saved {len(frames)} frames to {path}")
