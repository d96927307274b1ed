"""Size limits of a campaign. Each is checked before the memory is allocated."""

#: The newest format of campaign file that this package reads.
FORMAT_VERSION = 1

MAX_RUNS = 50_000
MAX_REPLICAS = 1000
MAX_FILE_BYTES = 2_000_000
MAX_TABLE_BYTES = 8_000_000
MAX_RATE_ROWS = 10_000

#: Keys and values in a file, counting each YAML alias in full; also values from all ranges.
MAX_VALUES = 250_000
MAX_VALUE_LENGTH = 4096
MAX_DEPTH = 12
MAX_NAME_LENGTH = 64
MAX_OBSERVERS = 360

#: Validation stops at `MAX_ERRORS`. Errors of one key beyond `MAX_ERRORS_PER_KEY` are omitted.
MAX_ERRORS = 100
MAX_ERRORS_PER_KEY = 5
#: Each star of `mdot: auto` takes up to a minute.
MAX_AUTOMATIC_STARS = 100
