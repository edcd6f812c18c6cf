"""`aggregator check`."""

import warnings
from typing import Annotated

import typer

from aggregator.cli.options import Json, Plugin, Set, overrides
from aggregator.cli.printing import print_json, print_table, say, warn


def command(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME]...",
            help="What to test. Default: all that plug-ins register, or with none, the built-in ones.",
        ),
    ] = None,
    plugin: Plugin = None,
    pairs: Set = None,
    as_json: Json = False,
) -> None:
    """Test your own estimator, formulation, controller, device, plant, grid or product.

    It checks that each keeps the rules of its role, and exits with 1 if any does not.
    """
    from aggregator.core.errors import InputError
    from aggregator.core.kind import is_built_in, name_of
    from aggregator.core.settings import unknown_key
    from aggregator.studies.check import all_kinds, check_kind, kinds_named

    kinds = [kind for name in names or [] for kind in kinds_named(name)]
    kinds = kinds or [kind for kind in all_kinds() if not is_built_in(kind)]
    if plugin and not kinds:
        raise InputError('The plug-in registers nothing. Put @register("a-name") above each of its classes.')
    given = {key.rpartition(".")[2]: value for key, value in overrides(pairs).items()}
    known = {key for kind in kinds or all_kinds() for key in kind.Settings.model_fields}
    if unknown := given.keys() - known:
        raise InputError(f"--set: {unknown_key(min(unknown), known)}")
    entries = []
    for kind in kinds or all_kinds():
        with warnings.catch_warnings(record=True) as doubts:
            try:
                check_kind(kind, {key: given[key] for key in given.keys() & kind.Settings.model_fields})
                fault = None
            except InputError as error:
                fault = str(error)
        warn(dict.fromkeys(str(doubt.message) for doubt in doubts))
        entries.append({"role": kind.role, "name": name_of(kind), "passed": fault is None, "fault": fault})
    if as_json:
        print_json(entries)
    else:
        rows = [[each["role"], each["name"], "yes" if each["passed"] else "no"] for each in entries]
        print_table(["Role", "Name", "Passed"], rows)
        say(
            "To pass, each must run a small closed loop with faults, give the same result when that is "
            "repeated, resumed from a checkpoint or run in a worker process, and meet a test of sense for "
            "its role. That does not say how good it is, which aggregator compare does."
        )
    if faults := [str(entry["fault"]) for entry in entries if entry["fault"]]:
        warn(faults, "Error")
        raise typer.Exit(1)
