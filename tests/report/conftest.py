import os
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --dump-dom"""


class Page(HTMLParser):
    """The tags, ids, addresses and text of a page."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.ids, self.addresses, self.text = [], [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.ids += [value for key, value in attributes if key == "id"]
        self.addresses += [value for key, value in attributes if key.endswith(("src", "href"))]

    def handle_data(self, data):
        self.text += data + "\n"


def checked(html):
    page = Page(html)
    assert not {"script", "img", "iframe"} & set(page.tags)
    assert all(address.startswith(("#", "data:")) for address in page.addresses)
    assert len(set(page.ids)) == len(page.ids)
    assert {address[1:] for address in page.addresses if address[0] == "#"} <= set(page.ids)
    return page


@pytest.fixture
def read_page():
    return lambda folder: checked((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture
def browse(tmp_path_factory):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")

    def browse(folder):
        root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
        profile = f"--user-data-dir={tmp_path_factory.mktemp('profile')}"
        command = [chromium, *FLAGS.split(), *root, profile, (folder / "report.html").as_uri()]
        return checked(subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode())

    return browse
