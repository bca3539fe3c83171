import pytest

from astropy_dia import InputError, write_report

from ..browser import opened


def test_pair_in_a_browser(pair, result, tmp_path):
    table = result.photometry(pair.variables)
    table["id"] = ["<b>SN</b> & co", "é", "=1+1", "</table><script>"]
    write_report(result, "report.html", candidates=table, title="<b>M 31</b>")
    with pytest.raises(InputError, match="exists"):
        write_report(result, "report.html")
    seen = opened(tmp_path / "report.html")
    assert len(seen["widths"]) == 2
    for text in [*table["id"], "<b>M 31</b>", "4 have no flag", f"{table['x'][0]:.2f}"]:
        assert text in seen["text"]
