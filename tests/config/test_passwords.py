import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowgp.config.passwords import redact


@pytest.mark.parametrize(
    ("uri", "shown"),
    [
        ("http://me:{}@host:5000", "http://me:***@host:5000"),
        ("http://bob@corp.test:{}@127.0.0.1:5055", "http://bob@corp.test:***@127.0.0.1:5055"),
        ("https://{}@host/path", "https://***@host/path"),
        ("redis://:{}@[::1]:6379", "redis://:***@[::1]:6379"),
        ("postgresql://me:p@{}/x?#@host/db", "postgresql://me:***@host/db"),
        ("postgresql://me:p/{}@host/db", "postgresql://me:***@host/db"),
        ("postgresql://me@h/db?sslpassword={}&a=1", "postgresql://me@h/db?sslpassword=***&a=1"),
        ("http://host?token={}", "http://host?token=***"),
        ("http://a:b@host/?who=c@d&api_key={}", "http://a:***@host/?who=c@d&api_key=***"),
        ("https://h/f.csv?X-Amz-Signature={}", "https://h/f.csv?X-Amz-Signature=***"),
        ("mssql+pyodbc://h/db?uid=me;PWD={}", "mssql+pyodbc://h/db?uid=me;PWD=***"),
    ],
)
def test_a_uri_loses_its_secrets_and_nothing_else(uri, shown):
    uri = uri.format("s3cret-word")
    for text in ("tracking.uri={} seed=1", "Cannot reach '{}'.", '["{}", "http://other"]'):
        assert redact(text.format(uri)) == text.format(shown)


@pytest.mark.parametrize(
    "uri",
    ["http://host:5000/a", "http://host:5000/a@b", "sqlite:////home/a:b@c/x.db", "ssh://git@host"],
)
def test_a_uri_without_secrets_stays(uri):
    assert redact(uri) == uri


def test_a_known_secret_is_masked_outside_its_uri_too(monkeypatch):
    monkeypatch.setenv("API_TOKEN", "t0ken-value")
    monkeypatch.setenv("RAY_AUTH_MODE", "disabled")
    text = "t0ken-value and pass/word-1 are disabled"
    assert redact(text, "http://me:pass%2Fword-1@host") == "*** and *** are disabled"


@given(st.text("ab1:/@?#&=%[] '", max_size=30))
def test_any_text_can_be_cleaned(text):
    assert redact(f"see http://{text}").startswith("see http://")
