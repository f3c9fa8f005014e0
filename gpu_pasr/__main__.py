"""Lets `python -m gpu_pasr` stand for the `gpu-pasr` command."""

import sys

from gpu_pasr.cli import main

if __name__ == "__main__":
    sys.exit(main())
