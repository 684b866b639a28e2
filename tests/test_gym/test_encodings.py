"""On Windows, redirected output is cp1252, and raises on any other character."""

import io
import sys

import click
import pytest

from tdma_gym.cli import main

each_encoding = pytest.mark.parametrize("encoding", ["cp1252", "ascii"])


def output(monkeypatch, encoding, *words):
    streams = [io.TextIOWrapper(io.BytesIO(), encoding) for _ in range(2)]
    monkeypatch.setattr(sys, "stdout", streams[0])
    monkeypatch.setattr(sys, "stderr", streams[1])
    with pytest.raises(SystemExit) as ending:
        main(list(map(str, words)))
    for stream in streams:
        stream.flush()
    return ending.value.code, b"".join(stream.buffer.getvalue() for stream in streams)


def paths(command, *words):
    yield words
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            yield from paths(command.get_command(None, name), *words, name)


@each_encoding
def test_every_help_is_printed(monkeypatch, encoding):
    for words in paths(main):
        code, text = output(monkeypatch, encoding, *words, "--help")
        assert (code, text[:6]) == (0, b"Usage:")
        assert b"\\u" not in text


@each_encoding
def test_results_and_errors_are_printed_whatever_the_names(monkeypatch, tmp_path, encoding):
    path = tmp_path / "nodes.csv"
    path.write_text("id,x,y\nŁ1,0,0\nŁ2,1,0\nŁ3,0,2\nŁ4,9,9\nŁ5,9,8\n", encoding="utf-8")
    code, text = output(monkeypatch, encoding, "solve", path, "--clusters", 2)
    assert code == 0
    assert b"\\u01411" in text or "Ł1".encode() in text  # Click takes ASCII to mean UTF-8
    code, text = output(monkeypatch, encoding, "solve", tmp_path / "Ł.csv")
    assert code != 0
    assert b"Error" in text
