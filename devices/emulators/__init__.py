"""Instruments that speak their real protocols, with a twin's mechanisms and light behind them.

They need POSIX. `qw_bluesky.lab.emulation.emulate` starts a whole bench of them.
"""
