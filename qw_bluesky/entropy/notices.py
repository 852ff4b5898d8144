"""What must be said wherever random numbers are offered."""

PSEUDO_RANDOM = (
    "PSEUDO-RANDOM: the bench is simulated, so these numbers come from software. Its seed, which "
    "the run records, reproduces them. Never use them as keys."
)
WAYS = {
    "array": "each symbol is the mode at which one heralded photon was detected.",
    "overlay": "records from each mode are merged in time order, so the randomness lies in "
    "emission and detection times, not in one photon's path.",
}
