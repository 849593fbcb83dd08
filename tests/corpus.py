"""Published models and their reference answers, found through MARKOVBN_CORPUS."""

import csv
import os
from pathlib import Path

import pytest

CORPUS = Path(os.environ.get("MARKOVBN_CORPUS", Path(__file__).parents[2] / "shared"))
_ABSENT = f"no model corpus at {CORPUS}; set MARKOVBN_CORPUS"
needs_corpus = pytest.mark.skipif(not (CORPUS / "models").is_dir(), reason=_ABSENT)


def model_path(model, suffix="bnet"):
    """A model's file. Without the corpus, the test that asks for it is skipped."""
    if not (CORPUS / "models").is_dir():
        pytest.skip(_ABSENT)
    return CORPUS / "models" / f"{model}.{suffix}"


def answers(name):
    """The rows of an answer table, as dicts of strings; none without the corpus."""
    path = CORPUS / "answers" / f"{name}.csv"
    return list(csv.DictReader(path.read_text().splitlines())) if path.is_file() else []


def cases(items, label=str):
    """Parameters for a test, or one skipped case that says the corpus is absent."""
    params = [pytest.param(item, id=label(item)) for item in items]
    return params or [pytest.param(None, marks=pytest.mark.skip(reason=_ABSENT))]
