import sys
import zlib

import pytest

from jtdnet.cli.process import _remove_damaged


def test_only_damaged_entries_leave_the_cache(tmp_path, monkeypatch):
    zstd = pytest.importorskip("zstandard")
    content = bytes(range(256)) * 9
    sound = {"zlib": zlib.compress(content), "zstd": zstd.compress(content)}
    damaged = {f"cut {name}": entry[:-9] for name, entry in sound.items()} | {"empty": b""}
    for name, entry in (sound | damaged).items():
        (tmp_path / f"jit_f-{name}-cache").write_bytes(entry)
    with monkeypatch.context() as without_zstd:
        for module in "zstandard", "compression.zstd":
            without_zstd.setitem(sys.modules, module, None)
        _remove_damaged(tmp_path, "jit_f")
    assert len(list(tmp_path.iterdir())) == 3
    _remove_damaged(tmp_path, "jit_f")
    assert {path.read_bytes() for path in tmp_path.iterdir()} == set(sound.values())
