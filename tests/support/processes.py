"""Running the command as real processes."""

import json
import os
import socket
import subprocess
import sys
import time

import pytest

STARTED = []
JOINING = """
import sys, jax
if sys.argv[1:]:
    address, process = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address,
        2,
        process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
"""
"""Begins a program. Given an address and a number, it is one of two processes."""


def start_python(*arguments, devices=1):
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_PLATFORMS": "cpu",
    }
    command = [sys.executable, *map(str, arguments)]
    STARTED.append(
        subprocess.Popen(
            command,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=environment,
        )
    )
    return STARTED[-1]


def start(*arguments, devices=1):
    return start_python("-m", "npri_jax", *arguments, devices=devices)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def start_pair(*arguments, second=()):
    shared = "--coordinator", free_address(), "--num-processes", 2
    return [
        start(*arguments, *shared, "--process-id", i, *extra)
        for i, extra in enumerate([(), second])
    ]


def finish(process):
    try:
        output, errors = process.communicate(timeout=150)
    finally:
        process.kill()
    return process.returncode, output, errors


def table(process):
    status, output, errors = finish(process)
    assert status == 0, errors
    return json.loads(output) if output else None


def saved_replicates(path):
    return (
        sum(
            group["done"]
            for group in json.loads(path.read_text())["progress"]["groups"]
        )
        if path.exists()
        else 0
    )


def wait_for_progress(process, path, beyond=0):
    deadline = time.monotonic() + 150
    while saved_replicates(path) <= beyond:
        assert process.poll() is None, finish(process)
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_same_table(actual, expected, rtol=1e-12):
    def near(value):
        return (
            pytest.approx(value, rel=rtol, abs=1e-15, nan_ok=True)
            if isinstance(value, float)
            else value
        )

    assert actual == [
        {column: near(value) for column, value in row.items()} for row in expected
    ]
