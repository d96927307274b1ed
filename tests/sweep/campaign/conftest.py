"""Fixtures that load a campaign from text in a temporary directory."""

from pathlib import Path

import pytest

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep import load_campaign


@pytest.fixture
def load_text(tmp_path, monkeypatch):
    """Save text or bytes as campaign.yaml in the working directory, and load it."""
    monkeypatch.chdir(tmp_path)

    def load_text(content, overrides=None):
        data = content.encode() if isinstance(content, str) else content
        Path("campaign.yaml").write_bytes(data)
        return load_campaign("campaign.yaml", overrides)

    return load_text


@pytest.fixture
def get_load_error(load_text):
    """Return a function that returns the error message of an invalid campaign."""

    def get_load_error(content, overrides=None):
        with pytest.raises(SpreadlayerError) as caught:
            load_text(content, overrides)
        return str(caught.value)

    return get_load_error
