"""The subcommands of `tdma-gym` that train. They import PyTorch only when they run."""
