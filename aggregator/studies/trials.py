"""Many runs in parallel, each saved as it ends, so that a study resumes where it stopped."""

import hashlib
import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import formulations
from aggregator import __version__
from aggregator.core import limits
from aggregator.core.errors import InputError
from aggregator.core.kind import blamed
from aggregator.core.progress import Progress
from aggregator.core.threads import cores
from aggregator.io.formats.results import Output, json_text
from aggregator.runtime.options import ComputeSettings
from aggregator.simulation.case import Inputs, build_case, plugin_code, read_inputs
from aggregator.simulation.recording import settings_of
from aggregator.simulation.scenario import Scenario
from aggregator.solving.cluster import Cluster
from aggregator.solving.pool import Pool, open_pool
from aggregator.studies.run import Run, simulate

# `read_inputs` has no use for these, so scenarios that differ in them alone share what was read.
_NOT_READ = {"seed", "estimator", "controller", "noise", "comms", "faults", "limits", "forecast", "bid"}


class Trial(NamedTuple):
    scenario: Scenario
    inputs: Inputs

    def with_seed(self, seed: int) -> "Trial":
        return Trial(self.scenario.model_copy(update={"seed": seed}), self.inputs)

    def at_band(self, band: float) -> "Trial":
        return Trial(self.scenario.with_keys("signal", band=band), self.inputs)

    def run(self) -> Run:
        """The runs are what is spread over the cores, so each solves its own windows."""
        return simulate(build_case(self.scenario.in_one_process(), self.inputs))

    @property
    def key(self) -> str:
        """Changes with any setting, any input file's content, and any change to our code or a plug-in's."""
        code = [__version__, _code(), *plugin_code(self.scenario, self.inputs)]
        identity = json.dumps([settings_of(self.scenario), self.inputs.digest, *code], sort_keys=True)
        return hashlib.sha256(identity.encode()).hexdigest()[:24]


def prepare(scenarios: Sequence[Scenario]) -> list[Trial]:
    """Read each scenario's files and try its settings, so that no run starts unless all can."""
    read: dict[str, Inputs] = {}
    trials = []
    for scenario in scenarios:
        sources = f"{scenario.kinds_files} {scenario.model_dump_json(exclude=_NOT_READ)}"
        if sources not in read:
            read[sources] = read_inputs(scenario)
        build_case(scenario, read[sources])
        for table in scenario.choices.values():
            with blamed(table.chosen, "check_settings"):
                table.chosen.check_settings(table.settings_for())
        trials.append(Trial(scenario, read[sources]))
    return trials


def check_size(runs: int) -> None:
    if runs > limits.RUNS:
        raise InputError(
            f"This study has {runs:,} runs, but the limit is {limits.RUNS:,}. Use fewer seeds or values."
        )


def local_pool(compute: ComputeSettings, runs: int) -> Pool:
    return open_pool(min(cores() if compute.workers is None else compute.workers, runs))


class Runner:
    """Runs trials on one pool, which starts when first needed. With a folder, it keeps them in `runs/`."""

    def __init__(self, compute: ComputeSettings, folder: Path | None) -> None:
        self._compute = compute
        self._store = Output(Output(folder).folder / "runs") if folder else None
        self._pool: Pool | None = None
        self.reused = 0

    def run(self, trials: Sequence[Trial], progress: Progress) -> list[dict[str, Any]]:
        """Each trial's summary, or `{"error": why}`. Equal trials run once."""
        keys = [trial.key for trial in trials]
        unique = dict(zip(keys, trials, strict=True))
        done = {key: saved for key in unique if (saved := self._saved(key))}
        self.reused += len(done)
        todo = [key for key in unique if key not in done]
        progress(len(done), len(unique))
        if todo:
            for position, result in self._opened(len(todo)).run(_run_trial, [unique[key] for key in todo]):
                key = todo[position]
                done[key] = {"error": str(result)} if isinstance(result, Exception) else json.loads(result)
                if self._store and "error" not in done[key]:
                    self._store.write({f"{key}.json": result})
                progress(len(done), len(unique))
        return [done[key] for key in keys]

    def close(self) -> None:
        if self._pool:
            self._pool.close()

    def _opened(self, runs: int) -> Pool:
        if self._pool is None:
            scheduler = self._compute.scheduler
            self._pool = Cluster(scheduler) if scheduler else local_pool(self._compute, runs)
        return self._pool

    def _saved(self, key: str) -> dict[str, Any] | None:
        """A file that is absent or damaged only means running that trial again."""
        try:
            saved = json.loads((self._store.folder / f"{key}.json").read_bytes()) if self._store else None
        except (OSError, ValueError):
            return None
        return saved if isinstance(saved, dict) and "rmse_kw" in saved else None


def _run_trial(trial: Trial) -> str:
    return json_text(trial.run().summary)


@cache
def _code() -> str:
    digest = hashlib.sha256()
    for package in (Path(__file__).parents[1], Path(formulations.__file__).parent):
        for path in sorted(package.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()
