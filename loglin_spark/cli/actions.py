"""What each command does. Results go to standard output, and progress and warnings to standard error."""

import json
import sys
from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any

from loglin_spark import progress
from loglin_spark.api import frames
from loglin_spark.api.functions import wrapped
from loglin_spark.cli.terminal import printable
from loglin_spark.engine import session
from loglin_spark.errors import InputError, listing
from loglin_spark.job import run
from loglin_spark.job.engines import engine_for
from loglin_spark.model.comparison import Comparison
from loglin_spark.model.fitted import Fitted
from loglin_spark.options.fit import Options
from loglin_spark.options.merge import options_from
from loglin_spark.output import loading, places
from loglin_spark.output.folder import replacing


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"Warning: {printable(warning)}", file=sys.stderr)


def _session_for(location: str | None, options: Options) -> Any:
    """One session for the whole command, if only Spark can reach the place or knows the deploy mode."""
    if (location is None or places.local_path(location)) and not session.under_spark_submit():
        return nullcontext()
    return session.session(options.master, options.remote)


def fit(data: Any, out: str, config: str | None, flags: dict[str, Any]) -> None:
    options = options_from(flags, config)
    run.check(data, options)
    with (
        progress.shown(not options.quiet),
        _session_for(out, options),
        _session_for(options.checkpoint, options),
    ):
        places.check(out)
        kept_in = options.checkpoint or places.checkpoint_beside(out)
        checkpoint = places.checkpoint_at(kept_in, None, needed=bool(options.checkpoint))
        with engine_for(data, options) as engine:
            result = run.run(data, options, engine, checkpoint, partial(loading.earlier_group, out))
            progress.log.info("Writing %s", out)
            places.save(result, out, engine)
        run.finish(result, checkpoint)
    folder = places.local_path(out)
    print(printable(wrapped(result).summary()))
    print(f"\nThe report is {out.rstrip('/')}/report.html" if folder else f"\nThe output is in {out}")
    _warn(result.warnings)
    if isinstance(result, Comparison) and result.failures:
        print(
            f"Error: no model for {printable(listing(list(result.failures)))}. The others are saved.",
            file=sys.stderr,
        )
        sys.exit(1)


def _warn_of_fault(model: Fitted) -> None:
    if model.fault:
        _warn(
            [
                f"{f'The fit of {model.group}' if model.group else 'This fit'} is {model.status}.",
                *model.warnings,
            ]
        )


def score(folder: str, data: str, flags: dict[str, Any]) -> None:
    given = {name: value for name, value in flags.items() if value is not None}
    options = options_from({name: value for name, value in given.items() if name != "prepared"})
    with progress.shown(not options.quiet), _session_for(folder, options):
        loaded = loading.load(folder)
        for model in loaded.models.values() if isinstance(loaded, Comparison) else [loaded]:
            _warn_of_fault(model)
        print(json.dumps(dict(wrapped(loaded).score(data, **given))))


def sample(folder: str, rows: int, out: str, seed: int, flags: dict[str, Any]) -> None:
    options = options_from(flags)
    with (
        progress.shown(not options.quiet),
        _session_for(folder, options),
        _session_for(out, options) as spark,
    ):
        places.check_lasting(out)
        model = loading.load_one(folder)
        _warn_of_fault(model)
        if path := places.local_path(out):
            frames.write_sample(model, rows, seed, path)
        else:
            from loglin_spark.engine.store import write_frame

            write_frame(frames.sample(model, rows, seed, frames.lasting_engine(spark)), out)
        progress.log.info("Wrote %s rows to %s", f"{rows:,}", out)


def inspect(data: str, out: str | None, config: str | None, flags: dict[str, Any]) -> None:
    from loglin_spark.survey.inspect import inspect
    from loglin_spark.survey.starter import starter

    options = options_from(flags, config)
    path = places.local_path(out) if out is not None else None
    if out is not None and (path is None or path.exists()):
        raise InputError(f"{out} exists, or is not on this machine. Give --out the name of a new file.")
    with progress.shown(not options.quiet), engine_for(data, options) as engine:
        if out is not None:
            places.check_lasting(out)
        found = inspect(data, options, engine)
    print(printable(found.text()))
    if path is None:
        print("\nAdd --out study.toml to write a starter study file.")
        return
    with replacing(path) as aside:
        aside.write_text(starter(found), encoding="utf-8")
    print(f"\nWrote {out}. Edit it, and pass it to `loglin fit` with --config.")


def demo(out: str, flags: dict[str, Any]) -> None:
    from loglin_spark.cli.demo import survey

    answers, options = survey()
    fit(answers, out, None, flags | {"engine": flags["engine"] or "spark"} | options)
