"""Limits on users' files, far above real use. A table of 1,023 steps fits within them all."""

MAX_BYTES = 32_000_000
#: Rows of a table, with its titles, comments and empty rows.
MAX_ROWS = 20_000
MAX_COLUMNS = 2_048
#: Numbers, keys and the like in one file. Each YAML alias counts for all that it stands for.
MAX_VALUES = 1_100_000
#: What all the aliases of a YAML file may add to it.
MAX_ALIASED_VALUES = 200_000
MAX_NESTING = 32
