from qw_bluesky.cli import main

main()
