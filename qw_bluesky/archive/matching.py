"""databroker's searches, which are written as MongoDB's, tried on a run's start and stop."""

import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from qw_bluesky.files import suggestion

#: Is given ``{"start": ..., "stop": ...}``.
RunTest = Callable[[Mapping[str, Any]], bool]
#: Is given the values under one key: none if the run lacks it, several in a list of dicts.
_Test = Callable[[list[Any]], bool]

_ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_OPERATORS = (*_ORDERS, "$eq", "$ne", "$in", "$nin", "$all", "$size", "$exists", "$regex", "$not")
_JOINS: dict[str, Callable[[Iterator[bool]], bool]] = {
    "$and": all,
    "$or": any,
    "$nor": lambda passed: not any(passed),
}


def run_test(query: object) -> RunTest:
    """The test for `query`. Whatever cannot be searched for is a ValueError now, not later."""
    if not isinstance(query, Mapping):
        raise ValueError(f"A search is a dict such as {{'plan_name': 'scan'}}, not {query!r}.")
    tests = [_clause(str(key), value) for key, value in query.items()]
    return lambda run: all(test(run) for test in tests)


def text_test(text: str) -> RunTest:
    """The test for having every word of `text`, in any case, among the values."""
    if not (wanted := set(_words(text))):
        raise ValueError(f"There is no word in {text!r} to search for.")
    return lambda run: wanted <= set(_words(run))


def plain(value: Any) -> Any:
    """`value` as the journal would hold it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        if operators := [key for key in value if str(key).startswith("$")]:
            raise ValueError(
                f"{operators[0]} cannot stand inside a value. Name a nested key with dots, "
                "as in db(**{'sample.batch': {'$gt': 5}})."
            )
        return {key: plain(item) for key, item in value.items()}
    if not isinstance(value, str | int | float | None):
        raise ValueError(
            f"A {type(value).__name__} cannot be searched for. "
            "Give text, a number, a list or a dict: for a device, its name."
        )
    return value


def _clause(key: str, wanted: object) -> RunTest:
    if key in _JOINS:
        tests = [run_test(each) for each in _listed(key, wanted)]
        return lambda run: _JOINS[key](test(run) for test in tests)
    if key.startswith("$"):
        raise ValueError(f"Searches cannot be joined with {key}. {suggestion(key, _JOINS)}")
    if key == "data_key":
        raise ValueError("Runs cannot be found by data_key. Search for detectors or motors.")
    path = (key if key.startswith(("start.", "stop.")) else f"start.{key}").split(".")
    if path[1:] == ["time"] and any(isinstance(each, str) for each in _leaves(wanted)):
        raise ValueError(f"{key} is a number of seconds. For a date, use since= and until=.")
    test = _condition(wanted)
    return lambda run: test(list(_under(run, path)))


def _condition(wanted: object) -> _Test:
    if isinstance(wanted, re.Pattern):
        return _operation("$regex", wanted)
    if not (isinstance(wanted, Mapping) and any(str(key).startswith("$") for key in wanted)):
        return _operation("$eq", wanted)
    operands = dict(wanted)
    if "$regex" in operands and (options := operands.pop("$options", "")):
        operands["$regex"] = f"(?{options}){operands['$regex']}"
    tests = [_operation(name, operand) for name, operand in operands.items()]
    return lambda found: all(test(found) for test in tests)


def _operation(name: str, operand: Any) -> _Test:
    if name in ("$ne", "$nin", "$not"):
        opposite = _condition(operand if name == "$not" else {_opposite(name): operand})
        return lambda found: not opposite(found)
    if name in ("$in", "$all"):
        tests = [_condition(each) for each in _listed(name, operand)]
        join = any if name == "$in" else all
        return lambda found: join(test(found) for test in tests)
    if name == "$regex":
        try:
            pattern = re.compile(operand)
        except (re.error, TypeError) as error:
            raise ValueError(f"{operand!r} is no regular expression: {error}.") from None
        return _any_item(lambda item: isinstance(item, str) and bool(pattern.search(item)))
    if name not in _OPERATORS:
        raise ValueError(f"A search cannot use {name}. {suggestion(str(name), _OPERATORS)}")
    value = plain(operand)
    if name == "$exists":
        return lambda found: bool(found) == bool(value)
    if name == "$eq":
        equals = _any_item(lambda item: item == value or (item != item and value != value))
        return lambda found: equals(found or [None])
    if name == "$size" and isinstance(value, int):
        return lambda found: any(isinstance(each, list) and len(each) == value for each in found)
    if name in _ORDERS and isinstance(value, str | int | float):
        kind = str if isinstance(value, str) else (int, float)
        return _any_item(lambda item: isinstance(item, kind) and _ORDERS[name](item, value))
    raise ValueError(f"{name} cannot be used with {operand!r}. Give it a number.")


def _opposite(name: str) -> str:
    return "$eq" if name == "$ne" else "$in"


def _listed(name: str, operand: Any) -> list[Any]:
    operand = operand.tolist() if hasattr(operand, "tolist") else operand
    if not isinstance(operand, list | tuple | set | range):
        raise ValueError(f"{name} takes a list, not {operand!r}.")
    return list(operand)


def _any_item(passes: Callable[[Any], bool]) -> _Test:
    """A list passes if it does so as a whole, or if one of its items does."""

    def test(found: list[Any]) -> bool:
        items = [item for each in found if isinstance(each, list) for item in each]
        return any(map(passes, [*found, *items]))

    return test


def _under(value: object, path: list[str]) -> Iterator[Any]:
    if not path:
        yield value
    elif isinstance(value, Mapping):
        if path[0] in value:
            yield from _under(value[path[0]], path[1:])
    elif isinstance(value, list) and path[0].isdecimal():
        for item in value[int(path[0]) :][:1]:
            yield from _under(item, path[1:])
    elif isinstance(value, list):
        for item in value:
            yield from _under(item, path)


def _leaves(value: object) -> Iterator[object]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _leaves(item)
    else:
        yield value


def _words(value: object) -> list[str]:
    return re.findall(r"[^\W_]+", " ".join(map(str, _leaves(value))).casefold())
