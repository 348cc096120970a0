"""A timed process: receives a job, and sends laps for as long as they are asked for."""

import importlib
import sys
from multiprocessing.connection import Connection

import jax

from benchmarks.race.job import Capped


def serve(runner: Connection) -> None:
    jax.config.update("jax_enable_x64", True)
    job = runner.recv()
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: events.append(event)
    )

    def ready() -> None:
        events.clear()
        runner.send("ready")

    sampler = importlib.import_module(f"benchmarks.race.samplers.{job.module}")
    try:
        for lap in sampler.laps(job, ready, **job.settings):
            runner.send((lap, sum("/compile/" in name for name in events)))
            runner.recv()
    except Capped as capped:
        runner.send(capped)


if __name__ == "__main__":
    serve(Connection(int(sys.argv[1])))
