import csv
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st
from photutils.psf import CircularGaussianPRF, PSFPhotometry

from astropy_dia import DIAWarning
from astropy_dia.io.positions.reading import read_positions
from astropy_dia.io.tables import write_csv


def read(text, name="list.txt", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    found = read_positions(name, None)
    return found.x.tolist(), None if found.names is None else found.names.tolist()


@pytest.mark.parametrize(
    ("text", "x", "names"),
    [
        ("name,x,y\n#1,10,20\n# 2,30,40\n#note\nSN,50,60\n", [10, 50], ["#1", "SN"]),
        ('name,x,y\n"#a",10,20\n,30,40\n', [10, 30], ["#a", "2"]),
        ("x,y\n#10,20\n30,40\n", [30], None),
        ('name,x,y\n"two\nlines",10,20\n5" away,30,40\n', [10, 30], ["two\nlines", '5" away']),
        ("name x y\nBarnard's 10 20\n", [10], ["Barnard's"]),
        ("x;y\n1.230,5;20\n", [1230.5], None),
        ("# a title\n" * 60 + "x,y\n1,2\n", [1], None),
        ("#   1 NUMBER  n\n#   2 XWIN_IMAGE  x\n#   3 YWIN_IMAGE  y\n1 11 21\n", [10], None),
        ("image\ncircle(11,21,3) # text={A; 007}\n# text(5,5) text={field}\n", [10], ["A; 007"]),
        ("image\nannulus(11,21,3,6,9) # text={007}\npoint(31,2)\n", [10, 30], ["007", "2"]),
        ("image\ncircle(11,21,3)\nannulus(11,21,6,9)\n-circle(5,5,1)\n", [10], None),
        ("image\nellipse(11,21,2,3,4,6,8,12,0)\n", [10], None),
    ],
)
def test_no_row_is_lost_or_invented(text, x, names):
    assert read(text) == (x, names)


@pytest.mark.parametrize(
    ("text", "encoding", "expected", "message"),
    [
        ("name,x,y\nA,1,2\nB,3,4\nTotal,4,6\n", "utf-8", ([1, 3], ["A", "B"]), "summary"),
        ("x,y\n1,2\nTotal:,\n", "utf-8", ([1], None), "summary"),
        ("name,x,y\n#A,1,2\nB,3,4\n", "utf-8", ([1, 3], ["#A", "B"]), "not as a comment"),
        ("name,x,y\nZoë,1,2\n", "cp1252", ([1], ["Zoë"]), "code page.*Zoë"),
        ("image\npoint(2,3) # text={Zoë}\n", "cp1252", ([1], ["Zoë"]), "code page"),
    ],
)
def test_a_guess_warns(text, encoding, expected, message):
    with pytest.warns(DIAWarning, match=message) as caught:
        assert read(text, encoding=encoding) == expected
    assert len(caught) == 1


def test_photutils_tables_are_read_at_the_fit():
    y, x = np.indices((31, 31))
    image = CircularGaussianPRF(flux=1e4, x_0=15.3, y_0=14.6, fwhm=3)(x, y)
    fit = PSFPhotometry(CircularGaussianPRF(fwhm=3), 7, aperture_radius=4)
    table = fit(image, init_params=Table({"x": [16.0], "y": [14.0]}))
    np.testing.assert_allclose(read_positions(table, None).points, [[15.3, 14.6]], atol=1e-3)


@settings(max_examples=80)
@given(
    st.lists(
        st.text("=+-@'\"0123456789eE.,;é星a/ ", min_size=1, max_size=6).filter(
            lambda name: name == name.strip()
        ),
        min_size=1,
        max_size=4,
    )
)
def test_text_stays_text_in_csv(names):
    numbers = -np.arange(len(names)) / 3
    write_csv(QTable({"id": names, "x": numbers, "y": numbers * u.pix}), Path("a.csv"), True)
    with open("a.csv", encoding="utf-8", newline="") as stream:
        for cell, *_ in list(csv.reader(stream))[1:]:
            assert cell[0] not in "=+-@"
            with pytest.raises(ValueError, match="could not convert"):
                float(cell)
    found = read_positions("a.csv", None)
    assert (found.names.tolist(), found.x.tolist()) == (names, numbers.tolist())


def test_masked_cells_are_empty():
    write_csv(Table({"a": MaskedColumn([1, 2], mask=[1, 0]), "b": [b"SN", b"007"]}), Path("a.csv"))
    assert Path("a.csv").read_text().split() == ["a,b", ",SN", "2,'007"]
