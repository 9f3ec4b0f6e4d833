"""Builders and independent answers that the tests share."""

import pytest

pytest.register_assert_rewrite("helpers.archives", "helpers.oracle")
