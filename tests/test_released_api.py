import json
from pathlib import Path

from api_support import describe

RELEASED = json.loads(Path(__file__).with_name("released_api.json").read_text())
# A default may change only where every call that left it out still means what it did.
NEW_DEFAULTS = {"output_transform=None": "output_transform='auto'", "Y": "Y=None"}


def breaks(old, new):
    """Whether a call that suits the old arguments might not suit the new ones."""
    old, new = (text.split(" | ") if text else [] for text in (old, new))
    wanted = [
        a if a in new else "*" * a.startswith("*") + NEW_DEFAULTS.get(a.lstrip("*"), "")
        for a in old
    ]
    positional = [a for a in wanted if not a.startswith("*")]
    required = [a for a in new if "=" not in a and a not in wanted]
    return bool(set(wanted) - set(new) or new[: len(positional)] != positional or required)


def test_every_released_name_and_argument_remains():
    now = describe()
    assert not [name for name in RELEASED if name not in now or breaks(RELEASED[name], now[name])]


def test_the_check_tells_breaks_from_additions():
    assert not breaks("a | b=1", "a | b=1 | c=2 | *d=3")
    for changed in ("b=1 | a", "a", "a | b=2", "a | *b=1", "a | b=1 | *c"):
        assert breaks("a | b=1", changed)
