"""
What was released stays: signatures, attributes, flags, cards, columns and the names of choices.

``stored/interface_1.json`` was recorded from the first release. Never edit it: record a later
release in a file of its own. Where that release took ``**options``, the record lists them.
"""

import argparse
import inspect
import json
import operator
from pathlib import Path

import pytest

import emccdproc
from emccdproc.cli.arguments import parser
from tests import released_results
from tests.released_results import CAMERA

RECORDS = [
    json.loads(path.read_text()) for path in (Path(__file__).parent / "stored").glob("interface_*")
]


def released(kind):
    return [pytest.param(*item, id=item[0]) for record in RECORDS for item in record[kind].items()]


@pytest.fixture(scope="module")
def results():
    return released_results.results()


@pytest.mark.parametrize(("name", "text"), released("signatures"))
def test_every_call_still_binds_and_means_the_same(name, text):
    then = inspect.signature(eval(f"lambda {text[1:-1]}: None")).parameters
    now = inspect.signature(operator.attrgetter(name)(emccdproc)).parameters
    for place, old in enumerate(then.values()):
        assert (now[old.name].kind, now[old.name].default) == (old.kind, old.default)
        assert old.kind is not old.POSITIONAL_OR_KEYWORD or list(now)[place] == old.name
    for new in (now[name] for name in now.keys() - then.keys()):
        assert new.kind is new.KEYWORD_ONLY
        assert new.default is not new.empty


@pytest.mark.parametrize(("name", "attributes"), released("attributes"))
def test_attributes(name, attributes):
    model = emccdproc.emccd_dark_fit(released_results.darks())
    owner = {
        "EMCCDModel": model,
        "EMCCDModel.fit": model.fit,
        "ExposurePlan": emccdproc.plan_exposure(model),
        "Tally": emccdproc.Tally(model),
    }[name]
    assert set(attributes.split()) <= set(dir(owner))


@pytest.mark.parametrize(("command", "flags"), released("flags"))
def test_flags(command, flags):
    top = parser()
    (commands,) = (a for a in top._actions if isinstance(a, argparse._SubParsersAction))
    actions = (commands.choices[command] if command else top)._actions
    assert set(flags.split()) <= {flag for action in actions for flag in action.option_strings}


@pytest.mark.parametrize(("name", "cards"), released("cards"))
def test_cards(name, cards, results):
    assert set(cards.split()) <= set(results[name].meta)


@pytest.mark.parametrize(("name", "columns"), released("columns"))
def test_columns(name, columns, results):
    assert set(columns.split()) <= set(results[name].colnames)


@pytest.mark.filterwarnings("ignore::emccdproc.EMCCDWarning")
@pytest.mark.parametrize(("option", "names"), released("choices"))
def test_names_of_choices(option, names):
    frames = released_results.frames()
    for name in names.split():
        if option == "dark skip":
            assert emccdproc.emccd_dark_fit(released_results.darks(), skip=name).fit.n_frames == 60
        else:
            assert emccdproc.lucky_stack(frames, CAMERA, **{option: name}).meta["NCOMBINE"] == 4
