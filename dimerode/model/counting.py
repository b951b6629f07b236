"""Whole numbers of batches, blocks and chunks."""


def parts_in(whole: int, part: int) -> int:
    """whole / part, rounded up."""
    return -(-whole // part)


def round_up(count: int, multiple: int) -> int:
    """The least multiple that is not below `count`."""
    return parts_in(count, multiple) * multiple
