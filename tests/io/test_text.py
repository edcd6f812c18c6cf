import gzip
import os

import pytest

from aggregator.core.errors import InputError
from aggregator.io.tables.decoding import decode, read_text

TEXT = "name = 'Größe 20 °C'\nseed = 1\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends_give_the_same_text(tmp_path, encoding, end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", end).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("name", "code_page"),
    [
        ("Подстанция Север", "cp1251"),
        ("北京变电站", "gbk"),
        ("東京の変電所", "cp932"),
        ("서울 변전소", "cp949"),
        ("“Süd” – Größe, Añejo, ação", "cp1252"),
    ],
)
def test_a_code_page_is_guessed_and_reported(name, code_page):
    text, notes = decode(f"load,substation\na,{name}\n".encode(code_page), "f.csv")
    assert text == f"load,substation\na,{name}\n"
    assert code_page in notes[0]


def test_one_stray_byte_does_not_spoil_utf8():
    assert decode("Süd Süd Süd ".encode() + b"S\xfcd", "f")[0] == "Süd Süd Süd Süd"


def test_both_spellings_of_an_accent_are_one_name():
    assert decode("Su\u0308d".encode(), "f")[0] == "Süd"


def test_what_is_not_a_text_file_is_named(tmp_path):
    (tmp_path / "packed").write_bytes(gzip.compress(b"a,b\n"))
    (tmp_path / "binary").write_bytes(bytes(range(256)) * 9)
    (tmp_path / "cut").write_bytes("abc".encode("utf-16")[:-1])
    causes = {
        "absent": "no such file",
        ".": "folder",
        "packed": "gzip",
        "binary": "not a text",
        "cut": "damaged",
    }
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "fifo")
        causes["fifo"] = "a pipe or a device"
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(1_000_000_001)
    with pytest.raises(InputError, match=r"limit is 1,000\.0 MB"):
        read_text(tmp_path / "huge")
