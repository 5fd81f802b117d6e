"""Writes a control loop's summary, and lets a new loop go on from one, as after an upgrade."""

from collections.abc import Mapping
from dataclasses import replace

from .core.doubt import GOAL, Doubt
from .core.events import Batch
from .replicas import Replicas
from .routes.table import RouteTable
from .summary import Summary
from .tuning.tuner import Tuner
from .what_if.verdict import Verdict

# These warnings are temporary, or do not affect the saving so far. Under any other, the summary
# leaves the saving out. It does not store warnings, so the next release would show that saving as
# if it could be trusted.
_HARMLESS_TO_SAVING = GOAL, "unsure", "retries", "stall"


def summarise(
    replicas: Replicas,
    tuner: Tuner,
    routes: RouteTable,
    advice: dict[str, int],
    doubts: list[Doubt],
) -> Summary:
    estimator, verdict = replicas.estimator, replicas.verdict
    if any(doubt.cause not in _HARMLESS_TO_SAVING for doubt in doubts):
        verdict = verdict.without_saving()
    return Summary(
        settings=tuner.settings,
        in_force=replicas.in_force,
        feedback=estimator.feedback,
        advice=advice,
        before_probe=tuner.before_probe,
        in_flight=replicas.content if replicas.is_one_line else {},
        usual_service_time=estimator.capacity.usual_service_time,
        events=replicas.events,
        flow_events=replicas.flow_events,
        faults=replicas.faults,
        retries=replicas.findings.retries,
        routes=routes.totals,
        verdict=verdict._asdict(),
    )


def resume(
    replicas: Replicas,
    tuner: Tuner,
    routes: RouteTable,
    summary: Summary,
    untuned: Mapping[str, int],
) -> None:
    """The first three are the parts of a loop that has had no event yet."""
    advice = summary.before_probe or summary.advice
    estimator, (simulation,) = replicas.estimator, replicas.simulations
    estimator.add_classes(summary.in_force)
    estimator.assume_thresholds(summary.in_force)
    estimator.assume_feedback(summary.feedback)
    if summary.in_flight:  # A batch without events ends no window.
        list(replicas.feed(replace(Batch.from_rows([]), content=summary.in_flight)))
    estimator.add_counts(summary.events, summary.flow_events, summary.faults, summary.retries)
    routes.add_totals(summary.routes)
    tuner.start_from(advice)
    if summary.usual_service_time:
        replicas.assume_usual_service_time(summary.usual_service_time)
    if summary.before_probe:
        tuner.end_probe(summary.before_probe)
    simulation.resume(Verdict(**summary.verdict), advice, untuned)
