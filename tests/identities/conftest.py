"""The quick draw from the grid, and the flag that runs all of it."""

from zlib import crc32

ONE_IN = 20


def pytest_addoption(parser):
    parser.addoption("--full-grid", action="store_true", help="check every cell of every identity")
    parser.addoption("--grid-seed", type=int, default=0, help="the seed of the quick draw")


def is_drawn(item, seed):
    """Draw a test's model and weights, with all their tools, since those share the fits.

    A checksum of the names decides, so that a new entry does not change the rest of the draw.
    """
    cell = item.callspec.params.get("cell") if hasattr(item, "callspec") else None
    if cell is None:
        return True
    return crc32(f"{seed} {item.originalname} {cell.model} {cell.weights}".encode()) % ONE_IN == 0


def pytest_collection_modifyitems(config, items):
    if config.getoption("--full-grid", False):
        return
    seed = config.getoption("--grid-seed", 0)
    left_out = {
        item for item in items if "identities" in item.path.parts and not is_drawn(item, seed)
    }
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]
