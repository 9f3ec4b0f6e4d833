"""Sizes past which input is refused before anything is allocated for it."""

JOB_FILE_BYTES = 1 << 20
JOB_NESTING = 16
JOB_VALUES = 200_000
FILES = 1_000_000
CHUNK_BYTES = 4 << 30
COORDINATE_BYTES = 1 << 30
CYCLES = 20_000_000
FIELD_POINTS = 20_000_000_000
