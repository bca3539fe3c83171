from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import EarthLocation
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st

from astropy_dia import read_image
from astropy_dia.io.headers.sites import site
from astropy_dia.io.headers.times import timing

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

START, END, MIDDLE = "2023-03-01T04:00:00", "2023-03-01T04:30:00", "2023-03-01T04:15:00"
MOMENTS = st.datetimes(datetime(1975, 1, 1), datetime(2025, 1, 1)).map(
    lambda moment: moment.replace(microsecond=0)
)


def timed(cards):
    return timing(read_image(fits.PrimaryHDU(np.ones((2, 2)), header(cards))))


def header(cards):
    result = fits.Header()
    result.update(cards)
    return result


def seconds_off(found, truth, place="observatory"):
    mjd, scale = found.times[place]
    return abs((Time(mjd, format="mjd", scale=scale) - truth).sec)


@settings(max_examples=120)
@given(
    MOMENTS,
    st.sampled_from(["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d-%b-%Y", "%b %d, %Y"]),
    st.sampled_from(["%H:%M:%S", "%H:%M:%S.000", "%H:%M:%S,0", "%I:%M:%S %p", "%H%M%S"]),
    st.sampled_from(["T", " ", "apart"]),
    st.none() | st.integers(-48, 56),
    st.sampled_from(["{}{}", "{}:{}"]),
)
def test_spellings_of_a_date_and_its_zone(moment, day, clock, joint, quarters, offset):
    zone = timezone(timedelta(minutes=15 * (quarters or 0)))
    local = moment.replace(tzinfo=timezone(timedelta(0))).astimezone(zone)
    day, clock, digits = local.strftime(day), local.strftime(clock), local.strftime("%z")
    clock += "" if quarters is None else offset.format(digits[:3], digits[3:]) if quarters else "Z"
    cards = {"DATE-OBS": day + joint + clock}
    found = timed({"DATE-OBS": day, "TIME-OBS": clock} if joint == "apart" else cards)
    assert seconds_off(found, Time(moment)) < 1e-3
    assert not found.notes


@pytest.mark.parametrize(
    "cards",
    [
        {"DATE-OBS": "1998:060:04:15:00"},
        {"DATE-OBS": "19980301T041500"},
        {"DATE-OBS": "1998:03:01 04:15:00"},
        {"DATE-OBS": "Sun Mar  1 04:15:00 1998"},
        {"DATE-OBS": "01/03/98", "UT": 4.25},
        {"DATE-OBS": "1998-03-01", "UTSTART": "4:15"},
        {"DATE-OBS": "1998-03-01T04:15:00 UTC", "TIMESYS": "TAI"},
        {"DATE-OBS": "1998-03-01T04:15:00", "MJD-OBS": 50873},
        {"DATE-OBS": "1998-03-01T04:15:00", "MJD-OBS": -999.0, "JD": 0},
    ],
)
def test_rarer_spellings(cards):
    found = timed(cards)
    assert (seconds_off(found, Time("1998-03-01T04:15:00")) < 1e-3, found.notes) == (True, ())


SYSTEMS = {
    **{name: name.lower() for name in ("UTC", "TAI", "TT", "TDB", "TCB", "TCG")},
    **{"GMT": "utc", "IAT": "tai", "TDT": "tt", "ET": "tt", "TT(TAI)": "tt", "utc": "utc"},
    **{"UTC(NIST)": "utc", "TT(BIPM08)": "tt", "GPS": "tai"},
}


@settings(max_examples=120)
@given(
    MOMENTS,
    st.sampled_from(sorted(SYSTEMS)),
    st.sampled_from(["DATE", "MJD", "JD"]),
    st.sampled_from([("OBS",), ("BEG",), ("AVG",), ("END",), ("BEG", "END"), ("OBS", "END")]),
    st.sampled_from([("EXPTIME", "d", 1), ("XPOSURE", "d", 86400), ("XPOSURE", "min", 60)]),
    st.booleans(),
)
def test_every_scale_and_keyword_of_the_standard(moment, system, family, moments, unit, by_ccddata):
    middle, (key, name, length) = Time(moment), unit
    cards = {"TIMESYS": system, "TIMEUNIT": name, key: 600 / length, "BUNIT": "adu"}
    for word in moments:
        shift = {"AVG": 0, "END": 300}.get(word, -300) - 19 * (system == "GPS")
        time = getattr(middle + shift * u.s, SYSTEMS[system])
        cards[f"{family}-{word}"] = {"DATE": time.isot, "MJD": time.mjd, "JD": time.jd}[family]
    cards |= {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    fits.writeto("t.fits", np.ones((2, 2)), header(cards), overwrite=True)
    found = timing(CCDData.read("t.fits") if by_ccddata else read_image("t.fits"))
    assert seconds_off(found, middle) < 0.01
    assert (found.exposure, found.notes) == (pytest.approx(600), ())


def test_universal_time_and_a_leap_second():
    # UT1 was 0.408 s behind UTC just before the leap second of 2016 (IERS Bulletin B).
    found = timed({"DATE-AVG": "2016-12-30T00:00:00", "TIMESYS": "UT1"})
    assert seconds_off(found, Time("2016-12-30T00:00:00.407")) < 0.01
    leap = "2016-12-31T23:59:60.5"
    assert seconds_off(timed({"DATE-AVG": leap}), Time(leap)) < 1e-3


@pytest.mark.parametrize(
    "cards",
    [
        {"JD_UTC": Time(MIDDLE).jd, "TIMESYS": "TAI", "EXPTIME": 1800},
        {"MJD-TAI": Time(START).tai.mjd, "EXPTIME": 1800},
        {"DATE-BEG": START, "DATE-END": END, "EXPTIME": 300},  # a stack, with gaps
        {"DATE-OBS": START, "TIME-END": "04:30:00"},
        {"EXPSTART": Time(START).mjd, "EXPEND": Time(END).mjd},
        {"DATE-OBS": START, "TELAPSE": 1800, "XPOSURE": 300},
        {"DATE-OBS": START, "EXPTIME": (1.8e6, "[ms] exposure")},
        {"DATE-OBS": START, "EXPTIME": "30 min"},
        {"DATEREF": "2023-03-01", "TSTART": 4, "TSTOP": 4.5, "TIMEUNIT": "h"},
        {"MJDREFI": 60004, "MJDREFF": 0.125, "TSTART": 3000, "TSTOP": 4800, "TIMEOFFS": 600},
        {"TELESCOP": "TESS", "TIMESYS": "TDB", "DATE-OBS": START, "EXPOSURE": 1 / 48},
        {"PSCAMERA": "GPC1", "MJD-OBS": Time(START).tai.mjd, "EXPTIME": 1800},
        {"INSTRUME": "ZTF/MOSAIC", "SHUTOPEN": START, "SHUTCLSD": END},
    ],
)
def test_the_middle(cards):
    found = timed(cards)
    assert (seconds_off(found, Time(MIDDLE)) < 0.01, found.notes) == (True, ())


def test_a_zone_survives_ccddata():
    cards = {"DATE-AVG": "2023-02-28T21:15:00-07:00", "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    fits.writeto("t.fits", np.ones((2, 2)), header(cards))
    assert seconds_off(timing(CCDData.read("t.fits", unit="adu")), Time(MIDDLE)) < 1e-3


def test_places():
    found = timed(
        {"TELESCOP": "TESS", "TIMESYS": "TDB", "TIMEREF": "SOLARSYSTEM", "TIMEUNIT": "d"}
        | {"BJDREFI": 2457000, "TSTART": 1612.84, "TSTOP": 1612.86}
        | {"DATE-OBS": "2019-05-09T08:08:26.816Z", "HJD": 2458612.85}
    )
    assert found.times == {
        "barycentre": (pytest.approx(58612.35, abs=1e-8), "tdb"),
        "heliocentre": (pytest.approx(58612.35, abs=1e-8), "tdb"),
    }
    assert (found.keywords["barycentre"], found.notes) == ("TSTART and TSTOP", ())
    assert timed({"BJD_UTC": 2460000.75}).times == {"barycentre": (60000.25, "utc")}


@pytest.mark.parametrize(
    ("cards", "used", "note"),
    [
        ({"DATE-OBS": START, "MJD-OBS": 60004.20833}, "MJD-OBS", "DATE-OBS is 3600 s off"),
        ({"DATE-OBS": START, "DATE-AVG": END, "EXPTIME": 10}, "DATE-AVG", "DATE-OBS and EXPTIME"),
        ({"DATE-OBS": START, "UT": "23:00:00"}, "DATE-OBS", "UT is 18000 s off"),
        ({"DATE-OBS": "2023-03-01T00:00:00", "TIME-OBS": "04:00:00"}, "TIME-OBS", "14400 s off"),
        ({"DATE-OBS": "25/02/23", "UT": "04:00:00"}, None, "two digits"),
        ({"DATE-OBS": END, "DATE-END": START}, "DATE-OBS", "DATE-END is before"),
        ({"DATE-OBS": START, "TIMESYS": "MARS"}, "DATE-OBS", "UTC was assumed"),
        ({"DATE-OBS": START, "TIMESYS": "LOCAL"}, None, "runs freely"),
        ({"DATE-OBS": START + " CST"}, None, "zone CST"),
        ({"DATE-OBS": "01/03/2023 04:00:00"}, None, "day and month"),
    ],
)
def test_doubts_are_noted(cards, used, note):
    found = timed(cards)
    assert found.keywords.get("observatory") == used
    assert note in found.notes[0]
    assert used in (None, "DATE-OBS") or found.notes[0].endswith(f"The time is from {used}.")


@settings(max_examples=150)
@given(
    st.dictionaries(
        st.sampled_from(
            "DATE-OBS DATE-END MJD-OBS JD BJD TIME-OBS UT TIME-END EXPTIME XPOSURE TIMEUNIT "  # noqa: SIM905
            "TIMESYS TSTART MJDREF DATEREF SITELAT SITELONG OBSGEO-X".split()
        ),
        st.one_of(
            st.text("0123456789-:T/. Z+", max_size=22),
            st.floats(),
            st.booleans(),
            st.none(),
            st.sampled_from([START, "2023-03-01", "2023-02-30T25:61:61", "UT1", "d", 60000.5]),
        ),
    )
)
def test_no_header_breaks_the_reader(cards):
    image = CCDData(np.ones((2, 2)), unit="adu", meta=cards)
    assert all(1e4 <= mjd < 1e5 for mjd, _ in timing(image).times.values())
    assert site(image) is None or np.isfinite(site(image).x)


TOLOLO = EarthLocation.from_geodetic(-70.815, -30.166, 2215)


@pytest.mark.parametrize(
    "cards",
    [
        {
            f"OBSGEO-{axis}": value.value
            for axis, value in zip("XYZ", TOLOLO.geocentric, strict=True)
        },
        {"OBSGEO-L": 289.185, "OBSGEO-B": -30.166, "OBSGEO-H": 2215},
        {"SITELONG": "-70 48 54", "SITELAT": "-30:09:57.6", "SITEELEV": 2215},
        {"LONGITUD": "70d48m54s W", "LATITUDE": "30.166 S", "HEIGHT": 2215.0},
        {"LONG-OBS": (70.815, "degrees west"), "LAT-OBS": -30.166, "ALT-OBS": 2215},
        {"INSTRUME": "DECam", "OBS-LONG": 70.815, "OBS-LAT": -30.166, "OBS-ELEV": 2215},
        {"INSTRUME": "DECam", "SITELONG": 0, "SITELAT": 0},
    ],
)
def test_sites(cards):
    fits.writeto(
        "t.fits", np.ones((2, 2)), header(cards | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"})
    )
    for image in read_image("t.fits"), CCDData.read("t.fits", unit="adu"):
        assert (
            np.linalg.norm(u.Quantity(site(image).geocentric) - u.Quantity(TOLOLO.geocentric))
            < 50 * u.m
        )


def test_an_end_that_repeats_the_start_gives_way_to_the_exposure():
    found = timed({"DATE-OBS": START, "DATE-END": START, "EXPTIME": 1800})
    assert seconds_off(found, Time(MIDDLE)) < 0.01
    assert any("DATE-END" in note for note in found.notes)
