"""Opening a page in a real browser."""

import json
import os
import re
import shutil
import subprocess
from html import unescape

import pytest

_PROBE = """<!doctype html>
<iframe src="{name}" style="width:1200px;height:800px"></iframe><pre></pre>
<script>onload = () => {{
  const page = document.querySelector("iframe").contentDocument;
  const all = s => [...page.querySelectorAll(s)];
  document.querySelector("pre").textContent = JSON.stringify({{
    text: page.body.innerText,
    widths: all("img").map(image => image.naturalWidth),
    sources: all("[src], link").map(item => (item.src || item.href).slice(0, 5)),
    dead_links: all("a").filter(link => !page.getElementById(link.hash.slice(1))).length,
    elements: [...new Set(all("*").map(item => item.localName))],
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    curves: all("svg").map(chart => [...chart.querySelectorAll(".points")].map(
      points => (points.getAttribute("d").match(/M[^m]+/g) || []).map(
        place => place.slice(1).split(",").map(Number))).flat()),
    marks: all(".field a").map(mark => {{
      const own = mark.getBoundingClientRect(), image = mark.parentNode.getBoundingClientRect();
      return [(own.left + own.width / 2 - image.left) / image.width,
              (image.bottom - own.top - own.height / 2) / image.height];
    }}),
  }});
}}</script>"""


def opened(path):
    """What Chromium makes of a page, after checking that it is whole and self-contained."""
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip("a browser is needed: put chromium on the PATH")
    probe = path.resolve().with_name("probe.html")
    probe.write_text(_PROBE.format(name=path.name))
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--allow-file-access-from-files", f"--user-data-dir={probe.parent / 'profile'}"),
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    command = [program, *flags, "--dump-dom", probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=180, text=True).stdout
    seen = json.loads(unescape(re.search("<pre>(.*?)</pre>", dom, re.S)[1]))
    assert min(seen["widths"]) > 0
    assert set(seen["sources"]) == {"data:"}
    assert (seen["dead_links"], seen["overflow"]) == (0, 0)
    assert not {"script", "b"} & set(seen["elements"])
    return seen
