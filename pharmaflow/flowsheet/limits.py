"""The sizes beyond which a case is refused at once. Each is far above real use."""

CASE_BYTES = 5_000_000
UNITS = 500
COMPONENTS = 100
REACTIONS = 200
TANKS = 10_000
EVENTS = 20_000
OUTPUT_POINTS = 5_000_000
INPUT_CHANGES = 5_000_000
"""Of one noise signal, refill schedule or sampling clock."""
STATES = 60_000
STORED_VALUES = 200_000_000
"""Points × tags."""
DURATION = 10 * 365 * 86400.0
SHORTEST_STEP = 1e-4
