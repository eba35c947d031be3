import time

from jtdnet.formats.output import read_arrays


def steps_saved(folder):
    return sum(read_arrays(path)[0]["steps_done"] for path in folder.glob("blocks/*.npz"))


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
