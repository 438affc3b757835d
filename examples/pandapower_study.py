"""One campaign, as a pandapower time series and as a net that holds what the defence found."""

import pandapower as pp
import pandapower.networks
from pandapower.timeseries import OutputWriter, run_timeseries

import rse_grid as rg

net = pandapower.networks.case9()
trip = {"kind": "breaker", "lines": [[8, 9]], "start_s": 0.5}
campaign = rg.Campaign(duration_s=1.0, network={"case": net}, attack=[trip])

believed = rg.to_pandapower(rg.run(campaign))
pp.runpp(believed, numba=False)
print("Lines found open:", believed.line.index[~believed.line.in_service].tolist())

rg.BreakerControl(net, campaign, step_s=0.25)
writer = OutputWriter(net, log_variables=[("res_line", "p_from_mw")])
run_timeseries(net, time_steps=range(4), verbose=False, numba=False)
print(writer.output["res_line.p_from_mw"].round(1).to_string())
