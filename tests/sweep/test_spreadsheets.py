"""sweep.csv as a spreadsheet saves it again."""

import json
import re
import shutil

import pytest

from jaxsimplex import sweep
from jaxsimplex.sweep.compute.engine import Engine
from jaxsimplex.sweep.compute.tally import STATISTICS

from .test_cli import STORED

TEXT = (STORED / "sweep.csv").read_text()
ROWS = sweep.load(STORED)


def continental(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


def with_a_column(text):
    header, *rows = text.splitlines()
    return "\n".join(
        ["Läufer," + header + ",my note", *(f'é,{row},"mine, {i}"' for i, row in enumerate(rows))]
    )


SAVED = {
    "no last newline": lambda text: text.rstrip().encode(),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "semicolons and decimal commas": lambda text: ("sep=;\n" + continental(text)).encode(),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "a title and empty rows": lambda text: (
        "My sweep,,\n\n" + text.replace("\n", "\n,,,\n") + "to do"
    ).encode(),
    "its own columns": lambda text: with_a_column(text).encode("cp1252"),
    "numbers respelled": lambda text: (
        text.replace("1e-05", "1.00E-05").replace(",1001,", ',"1,001",').encode()
    ),
}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "copy")


@pytest.mark.parametrize("name", SAVED)
def test_it_loads_whole_and_carries_on_with_nothing_lost(name, folder, monkeypatch):
    (folder / "sweep.csv").write_bytes(SAVED[name](TEXT))
    assert sweep.load(folder) == ROWS

    # The second cell is missing, and the others are in another order.
    lines = TEXT.splitlines(keepends=True)
    before = SAVED[name]("".join(lines[i] for i in (0, 4, 1, 3)))
    (folder / "sweep.csv").write_bytes(before)
    asked = []
    monkeypatch.setattr(Engine, "prepare", lambda *_: None)
    monkeypatch.setattr(
        Engine,
        "run",
        lambda _, cell, *__: asked.append(cell.diameter) or {k: ROWS[1][k] for k in STATISTICS},
    )
    given = json.loads((folder / "settings.json").read_text())["settings"]
    assert sweep.run(out=folder, **{k: v for k, v in given.items() if v != []}) == ROWS
    assert asked == [ROWS[1]["diameter"]] and (folder / "sweep.csv").read_bytes().startswith(before)
    assert sweep.load(folder) == [ROWS[i] for i in (3, 0, 2, 1)]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"PK\x03\x04", "workbook"),
        (b"", "format_version"),
        (TEXT.replace("flagged", "sets").encode(), "two columns sets"),
        (TEXT.replace("0.0001", "#VALUE!").encode(), "#VALUE!"),
    ],
    ids=lambda value: str(value)[:14],
)
def test_what_cannot_be_read_is_named(data, words, folder):
    (folder / "sweep.csv").write_bytes(data)
    with pytest.raises(sweep.SweepError, match=words):
        sweep.load(folder)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", ["Δ≈µ.py:f", "関数.py:f", "café.py:f"])
def test_a_name_survives_even_if_the_last_character_was_cut(name, encoding, folder):
    text = TEXT.replace(ROWS[0]["function"], name)
    (folder / "sweep.csv").write_bytes((text + "1," + name[:4].rstrip(".p")).encode(encoding)[:-1])
    assert sweep.load(folder) == [row | {"function": name} for row in ROWS]


def test_a_stored_sweep_keeps_its_own_ladder(tmp_path, monkeypatch):
    monkeypatch.setattr(Engine, "prepare", lambda *_: None)
    monkeypatch.setattr(Engine, "run", lambda *_: {k: ROWS[0][k] for k in STATISTICS})
    axes = {"method": "gsg", "precision": "fp32", "x": [1e-3, 1.0], "out": tmp_path}
    longer = sweep.run("sines", **axes)
    record = json.loads((tmp_path / "settings.json").read_text())
    del record["ladder_to_smallest"], record["settings"]["scale"]
    (tmp_path / "settings.json").write_text(json.dumps(record))
    (tmp_path / "sweep.csv").unlink()
    assert [row["diameter"] for row in sweep.run("sines", **axes)] == [
        row["diameter"] for row in longer[6:]
    ]
