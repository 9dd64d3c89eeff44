"""Every stated limit but those of an MQTT payload. See docs/reference/limits.md."""

ID_LENGTH = 256
NAME_LENGTH = 100
INSTRUMENTS = 1_000
COVARIATES = 100
CATEGORIES = 1_000
METRICS = 50
FEATURES = 4_096
MAGNITUDE = 1e30  # Interval formulas multiply up to eight values, which must not overflow.
LEAST_SPREAD = 1e-140  # The square of a standard error must not underflow.
HELD_EVENTS = 100_000
KEPT_REJECTS = 100_000
KEPT_OUTSIDE = 1_000
KEPT_FALLBACKS = 100_000
KEPT_DOUBTS = 5_000
REJECT_CHARACTERS = 8_192
QUEUED_WRITES = 100_000
IGNORED_FIELDS = 50
COLUMNS = 16_384  # As many as a spreadsheet has.
LINE_CHARACTERS = 2**24
# A file may unpack to the larger of these. Lists and exports shrink by a factor of 3 to 30.
UNPACKED_BYTES, UNPACKED_FACTOR = 256 * 2**20, 100
# With fewer users, trees find nothing that slopes would not.
LEAST_FOR_TREES = 1_000
LARGE_LOG = 20_000
"""Users. More are analyzed in the worker's process, which also keeps their verdict in the log."""
