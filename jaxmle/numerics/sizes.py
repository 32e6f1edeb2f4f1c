"""The few sizes to which arrays are padded, so that a new shape rarely needs a new program."""

from collections.abc import Sequence

FIT_ROWS = (32, 256, 512, 1024, 2048, 4096, 8192, 16_384)
FIT_COLUMNS = (16, 32)
MIXED_COLUMNS = (4, 8, 16, 32)  # with random effects, each column is a pass over all the rows
STUDY_ROWS = (32, 128, 512, 2048, 8192)
GROUPS = (16, 32, 48, *(size << shift for shift in range(24) for size in (64, 80, 96, 112)))


def padded_size(count: int, sizes: Sequence[int]) -> int:
    """The first of the sizes that holds `count`, or `count` itself if none does."""
    return next((size for size in sizes if size >= count), count)
