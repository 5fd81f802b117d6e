"""Inputs that once crashed a parser, and a quick seeded round of fuzzing."""

import random

import pytest

from tests.conftest import ROOT
from tests.fuzz import TARGETS, WORDS, seeds


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests" / "fuzzed").iterdir()), ids=lambda p: p.name
)
def test_a_finding_stays_mended(path):
    TARGETS[path.name.partition("-")[0]](path.read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS)
def test_damaged_input_is_read_or_refused(target):
    luck, samples = random.Random(1), seeds(target)
    for _ in range(300):
        data = bytearray(luck.choice(samples))
        for _ in range(luck.randint(1, 4)):
            place = luck.randrange(len(data))
            data[place : place + luck.randint(0, 2)] = luck.choice([*WORDS, b"\n"])
        TARGETS[target](bytes(data))
