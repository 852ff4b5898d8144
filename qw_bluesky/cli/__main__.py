"""``python -m qw_bluesky.cli``."""

from qw_bluesky.cli import main

main()
