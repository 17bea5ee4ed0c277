import sys

import pytest

from flowgp import registry
from tests.support import package


def forget_plugins():
    registry.installed.cache_clear()


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs a package for this process and this test, as `support.package` lays it out."""
    modules = []

    def call(name, source, **groups):
        site = tmp_path / f"site-{name}"
        package(site, name, source, **groups)
        monkeypatch.syspath_prepend(site)
        modules.append(name.replace("-", "_"))
        forget_plugins()

        def uninstall():
            sys.path.remove(str(site))
            forget_plugins()

        return uninstall

    yield call
    for module in modules:
        sys.modules.pop(module, None)
    forget_plugins()
