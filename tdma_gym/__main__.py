"""`python -m tdma_gym` is `tdma-gym`."""

from tdma_gym.cli import main

if __name__ == "__main__":
    main(prog_name="tdma-gym")
