from pathlib import Path

from tests.promises.listing import listing

RELEASED = set(Path(__file__).with_name("public.txt").read_text(encoding="utf-8").splitlines())


def test_nothing_released_has_gone_or_changed():
    assert sorted(RELEASED - set(listing())) == []


def test_everything_public_is_listed():
    assert sorted(set(listing()) - RELEASED) == [], "add these to public.txt, or make them private"
