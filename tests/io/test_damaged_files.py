import bz2
import gzip
import io
import lzma
import os
import threading
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from astropy_dia import DIAWarning, InputError, read_image
from astropy_dia.io.capture import captured_warnings
from astropy_dia.io.headers import keywords
from astropy_dia.io.saving import check_outputs, write_image

PIXELS = np.random.default_rng(0).integers(0, 9999, (36, 40)).astype("i2")  # one whole block
BLOCK = 2880


def content(*hdus):
    stream = io.BytesIO()
    fits.HDUList(list(hdus)).writeto(stream)
    return stream.getvalue()


def zipped(data):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.fits", data)
    return stream.getvalue()


def read(data, name="a.fits", **options):
    Path(name).write_bytes(data)
    return read_image(name, **options)


WHOLE = content(fits.PrimaryHDU(PIXELS), fits.ImageHDU((PIXELS < 999).astype("i2"), name="DQ"))
TILED = content(fits.PrimaryHDU(), fits.CompImageHDU(PIXELS))
PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress, zipped]


@settings(max_examples=100)
@given(st.integers(1, len(WHOLE) - 1), st.sampled_from(PACKERS))
def test_a_cut_anywhere(length, pack):
    if length == 2 * BLOCK:  # that is a whole file of one HDU
        return
    with pytest.raises(InputError, match="truncated" if length > 5 else "not a readable"):
        read(pack(WHOLE[:length]))


@settings(max_examples=100)
@given(st.floats(0, 0.99), st.sampled_from(PACKERS[1:]), st.sampled_from(["cut", "flip", "wipe"]))
def test_damaged_compression_never_gives_wrong_pixels(place, pack, how):
    packed = bytearray(pack(WHOLE))
    at = int(place * len(packed))
    ending = {"cut": b"", "wipe": bytes(len(packed) - at)}
    packed[at:] = ending.get(how, bytes([packed[at] ^ 255]) + packed[at + 1 :])
    try:
        image = read(packed)
    except InputError:
        return
    assert (image.data == PIXELS).all()  # the damage was to a time stamp or the like
    assert (image.mask == (PIXELS < 999)).all()


def test_a_cut_file_that_the_caller_opened():
    Path("a.fits").write_bytes(WHOLE[: BLOCK + 100])
    with captured_warnings(), fits.open("a.fits") as hdus:
        for source in hdus, hdus[0]:
            with pytest.raises(InputError, match="damaged"):
                read_image(source)


def test_wiped_endings():
    with pytest.raises(InputError, match="damaged"):
        read(TILED[: 2 * BLOCK + 1000].ljust(len(TILED), b"\0"))
    with pytest.warns(DIAWarning, match="unfinished download"):
        read(WHOLE[: 2 * BLOCK].ljust(len(WHOLE), b"\0"))


@pytest.mark.parametrize("pack", PACKERS)
def test_missing_or_extra_padding_is_harmless(pack):
    short = content(fits.PrimaryHDU(PIXELS[:30]))[: BLOCK + 30 * 80]
    np.testing.assert_array_equal(read(pack(short)).data, PIXELS[:30])
    np.testing.assert_array_equal(read(pack(WHOLE + bytes(BLOCK))).mask, PIXELS < 999)


def claiming(data, **cards):
    for key, value in cards.items():
        start = data.index(key.ljust(8).encode() + b"=")
        data = data[:start] + fits.Card(key, value).image.encode() + data[start + 80 :]
    return data


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: claiming(WHOLE, NAXIS1=20_000, NAXIS2=20_000), "truncated"),
        (lambda: claiming(WHOLE, NAXIS1=10**17), "truncated"),
        (lambda: claiming(WHOLE, NAXIS1=-40), "not a readable"),
        (lambda: claiming(TILED, ZNAXIS1=10**6, ZNAXIS2=10**6), "over the limit"),
        (lambda: gzip.compress(claiming(WHOLE, NAXIS1=10**5, NAXIS2=10**5)), "over the limit"),
        (lambda: gzip.compress(bytes(10**6)) * 100, "not a readable"),
        (lambda: gzip.compress(b"SIMPLE  =".ljust(10**6)) * 100, "not a readable"),
        (lambda: bz2.compress(bytes(10**6)) * 100, "not a readable"),
    ],
)
def test_refused_without_filling_the_memory(make, message):
    Path("a.fits").write_bytes(make())
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_image("a.fits")
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "name",
    [
        *("plain.gz", "plain.zip", "plain.bz2", "~a.fits", "a[1]", "a b%41#?.fits", "http:a.fits"),
        *("line\nbreak.fits", os.fsdecode(b"caf\xe9.fits"), "a." + "x" * 250, "-", "星.fits"),
    ],
)
def test_any_file_name(name):
    image = read(WHOLE, name)
    np.testing.assert_array_equal(read_image(f"./{name}[0]").data, PIXELS)
    write_image(image, Path(name), overwrite=True)
    np.testing.assert_array_equal(read_image(name).mask, PIXELS < 999)


def test_no_spelling_makes_an_input_an_output(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("in.fits").write_bytes(WHOLE)
    os.mkdir("sub")
    os.symlink("in.fits", "soft.fits")
    os.link("in.fits", "hard.fits")
    os.symlink(tmp_path, "here")
    outputs = ["in.fits", "sub/../in.fits", "soft.fits", "hard.fits", "here/in.fits", "~/in.fits"]
    for output in outputs:
        for name in "in.fits", "in.fits[0]", "~/in.fits[DQ,1]", "soft.fits":
            with pytest.raises(InputError, match="name of an input"):
                check_outputs([output], [name])
    with pytest.raises(InputError, match="another output"):
        check_outputs(["new.fits", "here/NEW.fits"], [])
    check_outputs(["new.fits", "sub/in.fits"], ["in.fits"])


@settings(max_examples=200)
@given(
    st.sampled_from(
        ["KEY     = ", "key     = ", "KEY= ", "HIERARCH A B = ", "KEY       ", "DP1     = "]
    ),
    st.one_of(
        st.text("'/ TF1.e-+D(),ab&", max_size=12),
        st.sampled_from(["'it''s'", "1.5D3 / c", "  T", "'AXIS.1: 1'", "(1, 2)", "1e5", "NaN"]),
    ),
)
def test_any_card_is_kept_or_becomes_a_comment(start, value):
    with captured_warnings():
        original = fits.Header.fromstring((start + value).ljust(80) + "GAIN    = 2".ljust(80))
    header = keywords.merged(original)
    assert (len(header), header["GAIN"]) == (2, 2)
    with captured_warnings():
        fits.PrimaryHDU(header=header).verify("exception")
        assert "COMMENT" in header or header[0] == original[0]


def test_threads_hide_only_their_own_warnings():
    entered, done, captured = threading.Barrier(3), threading.Event(), {}

    def work(name):
        with captured_warnings() as captured[name]:
            entered.wait()
            warnings.warn(name, stacklevel=1)
            done.wait()

    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("default")
        threads = [threading.Thread(target=work, args=(name,)) for name in "ab"]
        for thread in threads:
            thread.start()
        entered.wait()
        warnings.warn("during", stacklevel=1)
        done.set()
        for thread in threads:
            thread.join()
        warnings.warn("after", stacklevel=1)
    assert [str(warning.message) for warning in shown] == ["during", "after"]
    assert captured == {"a": ["a"], "b": ["b"]}
