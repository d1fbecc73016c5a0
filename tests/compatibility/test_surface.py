"""The names, flags and settings of earlier releases may be added to, but not removed, renamed or reordered."""

import pytest
from hydra.utils import get_object

from tests.compatibility import surface
from tests.compatibility.common import cases, kept, plain, stored


def parameter_breaks(old, new):
    now = {name: (position, kind, default) for position, (name, kind, default) in enumerate(new)}
    for position, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"the argument {name!r} is gone"
        elif kind != now[name][1]:
            yield f"the argument {name!r} was {kind}, and is {now[name][1]}"
        elif kind.startswith("POSITIONAL") and position != now[name][0]:
            yield f"the argument {name!r} has moved"
        elif default not in (None, now[name][2]):
            yield f"the default of {name!r} was {default}, and is {now[name][2]}"
    before = [name for name, _, _ in old]
    if not kept([name for name in before if name in now], now):
        yield "the arguments are in another order"
    for name, kind, default in new:
        if name not in before and default is None and not kind.startswith("VAR_"):
            yield f"the new argument {name!r} has no default"


def breaks(path, old, new):
    """Each way in which a program that relies on the description `old` could fail with `new`."""
    if new is None or new["is"] != old["is"]:
        yield f"{path} is no longer a {old['is']}" if new else f"{path} is gone"
        return
    if "parameters" in old:
        yield from (f"{path}: {fault}" for fault in parameter_breaks(old["parameters"], new["parameters"]))
    if old.get("tuple") not in (None, new.get("tuple")):
        yield f"{path} unpacked to {old['tuple']}, and now to {new.get('tuple')}"
    if not kept(old.get("values", []), new.get("values", [])):
        yield f"{path} had the members {old['values']}, and has {new.get('values')}"
    for base in old.get("bases", []):
        if base not in new["bases"]:
            yield f"{path} no longer derives from {base}"
    for name, member in old.get("members", {}).items():
        yield from breaks(f"{path}.{name}", member, new["members"].get(name))


@pytest.mark.parametrize(("release", "path"), cases("names"))
def test_a_public_name_is_used_as_before(release, path):
    old = stored(release, "names")[path]
    faults = list(breaks(path, old, surface.describe(surface.find(path))))
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0, d=3: 0, None),
        (lambda a=0, b=1, *, c=2, d=3: 0, None),
        (lambda a, renamed=1, *, c=2, d=3: 0, "'b' is gone"),
        (lambda a, new=0, b=1, *, c=2, d=3: 0, "'b' has moved"),
        (lambda a, b=1, *, d=3, c=2: 0, "another order"),
        (lambda a, *, b=1, c=2, d=3: 0, "is KEYWORD_ONLY"),
        (lambda a, b=5, *, c=2, d=3: 0, "was 1, and is 5"),
        (lambda a, b=1, *, c=2, d=3, new: 0, "'new' has no default"),
    ],
)
def test_only_optional_additions_pass_the_comparison(function, fault):
    found = list(breaks("f", surface.describe(lambda a, b=1, *, c=2, d=3: 0), surface.describe(function)))
    assert [fault in text for text in found] == ([True] if fault else [])


@pytest.mark.parametrize(("release", "command"), cases("commands"))
def test_a_command_takes_its_arguments(release, command):
    old = stored(release, "commands")[command]
    new = plain(surface.commands())[command]
    assert old.keys() - new.keys() == set()
    assert [flag for flag in new if new[flag]["required"] and not old.get(flag, {}).get("required")] == []
    for flag, was in old.items():
        fixed = ("nargs", "type", "default")
        assert new[flag]["action"] in (was["action"], was["action"].replace("Store", "Append")), (
            flag
        )  # given once, alike
        assert {key: new[flag][key] for key in fixed} == {key: was[key] for key in fixed}, flag
        if choices := new[flag]["choices"]:
            assert was["choices"], f"{flag} took any value"
            assert set(was["choices"]) <= set(choices), flag


@pytest.mark.parametrize(("release", "call"), cases("settings"))
def test_settings_keep_their_keys_and_defaults(release, call):
    """`out` is among them, so an old run is still looked for in its own folder."""
    old = stored(release, "settings")[call]
    new = surface.settings(call)
    assert old.keys() - new.keys() == set()
    values = [key for key in old if not key.endswith("_target_")]
    assert {key: new[key] for key in values} == {key: old[key] for key in values}


def targets():
    found = set()
    for release, call in cases("settings"):
        settings = stored(release, "settings")[call]
        found |= {value for key, value in settings.items() if key.endswith("_target_")}
    return sorted(found)


@pytest.mark.parametrize("target", targets())
def test_a_target_in_a_users_own_config_is_found(target):
    assert callable(get_object(target))
