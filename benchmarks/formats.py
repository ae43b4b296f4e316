"""One graph in every topic format: the ingest rate of each, and that the answers agree."""

import statistics

from benchmarks.cluster import caught_up, deployment, events_of, real_kafka
from benchmarks.graphs import Graph
from benchmarks.report import Report
from tests.support.encoders import ENCODINGS, make_encoder
from tests.support.registry import Registry

EVENTS = 300_000


def run(graphs: list[Graph], report: Report) -> None:
    events = events_of(graphs[0])[: EVENTS * 3 // 4]
    events += [event._replace(follow=False) for event in events[::3]]
    queries = [{"user": f"user{u}", "other": f"user{v}"} for u, v in graphs[0].pairs(1000).T]
    rates, answers = {}, {}
    with real_kafka() as kafka, Registry() as registry:
        for name in ENCODINGS:
            with deployment(kafka) as service:
                encoder = make_encoder(name, registry.url, service.topics.events)
                service.send(service.topics.events, encoder.messages(events))
                runs = []
                for _ in range(3):
                    with caught_up(service, len(events), "--store=packed", *encoder.arguments) as (
                        _,
                        rate,
                    ):
                        runs.append(rate)
                        answers[name] = answers.get(name) or service.ask(*queries)
                rates[name] = statistics.median(runs)
    report.table(
        f"Formats, {len(events):,} events ({graphs[0].name})",
        ["Format", "Events/s", "Ratio", "1,000 answers equal JSON's"],
        [
            [
                name,
                rate,
                rate / rates["json"],
                "yes" if answers[name] == answers["json"] else "**no**",
            ]
            for name, rate in rates.items()
        ],
    )
