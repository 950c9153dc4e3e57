"""A real `serve` under load: its CPU, its time to acknowledge, and its memory."""

import json
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from threading import Event, Thread

from benchmarks.figure import Figure
from benchmarks.load import Run, full_load, in_legs, resident_mib, send, server, sink
from benchmarks.workload import TEAMS, Workload, tenants_prices
from tests.support.collector import Collector, free_address

_WARM_SECONDS = 20  # long enough to fill the memory of open traces, which is the steady state
_MOST_READS = 2.5


@contextmanager
def meanwhile(step: Callable[[], object], pause: float) -> Iterator[None]:
    stop = Event()

    def repeat() -> None:
        while not stop.wait(pause):
            step()

    thread = Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def steady(folder: Path, workload: Workload, yardstick: Workload | None, seconds: float, *flags: str) -> Run:
    with server(folder, *flags) as process:
        full_load(process, workload, _WARM_SECONDS)
        return full_load(process, workload, seconds, yardstick)


def _a_call(name: str, run: Run, most: float | None = None) -> Figure:
    mean, median = statistics.mean(run.reads), statistics.median(run.reads)
    note = f"{run.cpu_seconds * 1e6 / run.calls:.1f} µs; a plain read's mean is {mean:.1f} and its median {median:.1f}"
    return Figure(name, run.cpu_in_reads / run.calls, "plain reads", most, note=note)


def cpu(folder: Path, seconds: float) -> Iterator[Figure]:
    calls = Workload("calls")
    yield (a_call := _a_call("A call", steady(folder / "calls", calls, calls, seconds), _MOST_READS))

    run = steady(folder / "agents", Workload("agents"), calls, seconds)
    yield _a_call("A call whose root comes a request later, with its share of the root", run, _MOST_READS)

    run = steady(folder / "mixed", Workload("mixed"), calls, seconds)
    reads = (run.cpu_in_reads - run.calls * a_call.value) / (run.spans - run.calls)
    yield Figure("A span that is not a call", reads, "plain reads", _MOST_READS / 3)

    run = steady(folder / "owned", calls, calls, seconds, "--config", str(_owners_config(folder)))
    yield _a_call("A call, with an org directory, required dimensions and tenants' prices", run)

    if shutil.which("go"):
        yield _a_call("The Collector, only forwarding a call", _collector(folder / "collector", calls, seconds / 2))


def _owners_config(folder: Path) -> Path:
    cards, config = folder / "cards.json", folder / "config.yaml"
    cards.write_text(json.dumps(tenants_prices()))
    directory = {"cost_centers": {f"cc-{n}": {"teams": [f"team-{n}"]} for n in range(TEAMS)}}
    rules = {"required": ["tenant", "team", "feature"]}
    config.write_text(json.dumps({"rate_cards": [cards.name], "directory": directory, "dimensions": rules}))
    return config


def _collector(folder: Path, workload: Workload, seconds: float) -> Run:
    address = free_address()
    with sink() as downstream:
        exporter = {"endpoint": downstream, "tls": {"insecure": True}, "compression": "none"}
        config = {
            "receivers": {"otlp": {"protocols": {"grpc": {"endpoint": address}}}},
            "exporters": {"otlp_grpc": exporter | {"sending_queue": {"enabled": False}}},
            "service": {"pipelines": {"traces": {"receivers": ["otlp"], "exporters": ["otlp_grpc"]}}},
        }
        with Collector(config, folder) as collector:
            return in_legs(collector.process.pid, partial(send, address, workload), seconds, workload)


def latency(folder: Path, seconds: float) -> Iterator[Figure]:
    workload = Workload("calls")
    with server(folder) as process:
        full_load(process, workload, _WARM_SECONDS)
        rate = full_load(process, workload, _WARM_SECONDS).spans_a_second / 2

        def figure(name: str) -> Figure:
            times = send(process.grpc, workload, seconds, rate).acknowledgements
            median, p99 = statistics.median(times), statistics.quantiles(times, n=100)[-1]
            note = f"{p99 * 1000:.0f} ms against {median * 1000:.0f} ms, at {rate:,.0f} calls a second"
            return Figure(name, p99 / median, "medians", 10, note=note)

        def report() -> None:
            for query in ("by=tenant,team,model", "by=user&top=10", "by=day,feature"):
                process.http.get(f"/api/v1/costs?{query}").raise_for_status()

        yield figure("The p99 time to acknowledge, at half the top rate")
        with meanwhile(report, 0.5):
            yield figure("The same, while reports run")


def memory(folder: Path, seconds: float) -> Iterator[Figure]:
    samples: list[float] = []
    workload = Workload("calls")
    with server(folder) as process:
        with meanwhile(lambda: samples.append(resident_mib(process.process.pid)), 1):
            began = time.monotonic()
            run = full_load(process, workload, seconds)
        peak = resident_mib(process.process.pid, "VmHWM")
    fifth = len(samples) // 5
    levels = ", ".join(f"{statistics.mean(samples[at * fifth : (at + 1) * fifth]):,.0f}" for at in range(5))
    note = f"mean of each fifth: {levels}; {run.calls:,} calls, at {run.spans_a_second:,.0f} a second"
    yield Figure(f"Peak memory in {time.monotonic() - began:.0f} s at full load", peak, "MiB", 1536, note=note)
