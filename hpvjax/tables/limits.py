"""How large a table may be. Each limit is far above real use, and is checked early."""

MAX_BYTES = 5_000_000
MAX_UNPACKED_BYTES = 25_000_000
MAX_PADDED_BYTES = 250_000_000  # with the empty rows that follow a table
MAX_COLUMNS = 1_000
MAX_CELLS = 2_000_000
MAX_ROWS = 5_000
MAX_NOTES = 200
MAX_TIMES = 200
MAX_TIME = 1_000
