"""Running an exported perisomatic model in NEURON, which needs the ``benchmarks`` extra and C++.

Each model gets a process of its own, since NEURON cannot unload mechanisms.
"""

import importlib.util
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path


def compiler():
    """Return the path of ``nrnivmodl``, or None if NEURON or a C++ compiler is missing."""
    if importlib.util.find_spec("neuron") is None or not shutil.which("c++"):
        return None
    return shutil.which("nrnivmodl", path=Path(sys.executable).parent) or shutil.which("nrnivmodl")


def run_in_neuron(model, folder, runs):
    """Export `model`, and return ``spikes_ms``, ``end_mV`` and ``seconds`` for each of `runs`.

    A run is the amplitude in nA of a 1 s step between two seconds of rest, and a line of hoc that
    sets the integrator.
    """
    model.to_neuron(folder)
    subprocess.run([compiler()], cwd=folder, check=True, capture_output=True)
    command = [sys.executable, str(Path(__file__).resolve()), json.dumps(runs)]
    done = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def _run_here(runs):
    from neuron import h

    h.load_file("cell.hoc")
    cell = h.Perisomatic()
    soma = cell.soma[0]
    clamp = h.IClamp(soma(0.5))
    clamp.delay, clamp.dur = 1000, 1000
    counter, spikes = h.NetCon(soma(0.5)._ref_v, None, sec=soma), h.Vector()
    counter.threshold = -20
    counter.record(spikes)
    solver = h.ParallelContext()  # Its loop is compiled, unlike the standard run system's.
    solver.set_maxstep(10)
    for clamp.amp, integrator in runs:
        h(integrator)
        start = time.process_time()
        h.finitialize(h.v_init)
        solver.psolve(2000)
        end = soma(0.5).v
        solver.psolve(3000)
        yield {"spikes_ms": list(spikes), "end_mV": end, "seconds": time.process_time() - start}


if __name__ == "__main__":
    print(json.dumps(list(_run_here(json.loads(sys.argv[1])))))
