#!/usr/bin/env python3
"""Wait until the Ray cluster at RAY_ADDRESS has this many nodes. Run it on one of them."""

import argparse
import logging
import os
import sys
import time

from flowgp.environment import switch_off_calls_out


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nodes", type=int)
    parser.add_argument("--seconds", type=float, default=300, help="when to give up")
    arguments = parser.parse_args()
    if not (address := os.environ.get("RAY_ADDRESS")):
        parser.error("set RAY_ADDRESS to the HOST:PORT of the head")
    switch_off_calls_out()
    import ray

    deadline = time.monotonic() + arguments.seconds
    ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
    while (alive := sum(node["Alive"] for node in ray.nodes())) < arguments.nodes:
        if time.monotonic() > deadline:
            sys.exit(f"Only {alive} of {arguments.nodes} nodes have joined {address}.")
        time.sleep(0.2)


if __name__ == "__main__":
    main()
