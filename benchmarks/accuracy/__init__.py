"""The default fit on every accuracy benchmark, beside a release."""
