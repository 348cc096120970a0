"""A timed process: prepares one job, then sends laps for as long as they are asked for."""

import importlib
import os
import time
from multiprocessing.connection import Connection

import jax

from benchmarks.race.job import Capped


def serve(descriptor: int) -> None:
    runner = Connection(descriptor)
    job = runner.recv()
    received = time.time()
    jax.config.update("jax_enable_x64", True)
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: events.append(event)
    )

    def ready() -> None:
        events.clear()
        runner.send("ready")

    sampler = importlib.import_module(f"benchmarks.race.samplers.{job.module}")
    run = sampler.prepare(job, **job.settings)
    runner.send((received, time.time()))
    while True:
        request = runner.recv()
        if request != "double":
            seed, options = request
            laps = run(seed, ready, **options)
        cpu = sum(os.times()[:4])
        try:
            lap = next(laps)
        except Capped as capped:
            runner.send(capped)
        else:
            # Tracing is no fault: homjax does it on every call, and it is part of the time.
            compilations = sum("/compile/" in name and "trace" not in name for name in events)
            runner.send((lap, compilations, sum(os.times()[:4]) - cpu))
