"""The grid and the defence as two mosaik simulators, in closed loop."""

import mosaik

import rse_grid as rg

SIMULATORS = {
    "grid": {"python": "rse_grid.cosim.mosaik:GridSimulator"},
    "defence": {"python": "rse_grid.cosim.mosaik:DefenceSimulator"},
}


def cosimulate(campaign):
    defender = rg.Defender(campaign)
    with mosaik.World(SIMULATORS, time_resolution=campaign.step_s, skip_greetings=True) as world:
        grid = world.start("grid", campaign=campaign).Grid()
        defence = world.start("defence", defender=defender).Defence()
        world.connect(grid, defence, "frames")
        # The answer to one frame acts until the next.
        world.connect(defence, grid, "command", time_shifted=True, initial_data={"command": {}})
        world.run(until=campaign.frames, print_progress=False)
    return defender


if __name__ == "__main__":
    trip = {"kind": "breaker", "lines": [[16, 17]], "start_s": 0.5}
    print(cosimulate(rg.Campaign(duration_s=1.0, network={"case": "ieee39"}, attack=[trip])).alarms)
