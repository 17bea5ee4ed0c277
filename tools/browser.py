"""Open pages, such as MLflow's UI, in a headless Chromium that reaches only 127.0.0.1."""

import contextlib
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_NO_NETWORK = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextlib.contextmanager
def new_page() -> Iterator[Page]:
    if not CHROMIUM:
        raise RuntimeError("This needs Chromium on the PATH.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_NO_NETWORK)
        page = browser.new_page(viewport={"width": 1400, "height": 900}, service_workers="block")
        page.set_default_timeout(120_000)
        yield page
        browser.close()


@contextlib.contextmanager
def mlflow_ui(folder: Path) -> Iterator[Page]:
    """A page that shows the table of runs behind the link that `flowgp ui` prints in `folder`."""
    command = [sys.executable, "-m", "flowgp", "ui", "--port", "0"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as ui:
        try:
            links = (re.search(r"http://\S+", line) for line in ui.stdout or ())
            if not (link := next(filter(None, links), None)):
                raise RuntimeError(f"flowgp ui ended without a link, with code {ui.wait()}.")
            with new_page() as page:
                page.goto(link[0])
                page.locator(".ag-cell").first.wait_for()
                page.get_by_role("button", name="Close", exact=True).click()  # the assistant
                page.locator(".ag-cell[col-id='metrics.`lpds`']").first.wait_for()
                yield page
        finally:
            ui.terminate()
