"""A HELICS federation on loopback: a broker, the grid and the defence, in closed loop.

The two federates are threads here. They share nothing, so each can as well be a program of its own.
"""

import socket
from concurrent.futures import ThreadPoolExecutor

import helics

import rse_grid as rg
from rse_grid.cosim.helics import run_defence, run_grid

CORE_TYPE = "zmq_ss"  # only the broker listens, on one port


def cosimulate(campaign):
    defender = rg.Defender(campaign)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    broker = helics.helicsCreateBroker(
        CORE_TYPE, "", f"--federates=2 --local_interface=tcp://127.0.0.1 --port={port}"
    )
    core_init = f"--broker_address=tcp://127.0.0.1 --broker_port={port} --local_interface=tcp://127.0.0.1"
    try:
        with ThreadPoolExecutor() as pool:
            grid = pool.submit(run_grid, campaign, core_type=CORE_TYPE, core_init=core_init)
            run_defence(defender, core_type=CORE_TYPE, core_init=core_init)
            grid.result()
    finally:
        broker.disconnect()
    return defender


if __name__ == "__main__":
    trip = {"kind": "breaker", "lines": [[16, 17]], "start_s": 0.5}
    print(cosimulate(rg.Campaign(duration_s=1.0, network={"case": "ieee39"}, attack=[trip])).alarms)
