"""pyoptex's coordinate exchange, started afresh until the time is up. `plans.py` calls this."""

import json
import sys
import time

import numpy as np
from pyoptex.doe.fixed_structure import (
    Factor,
    create_fixed_structure_design,
    create_parameters,
    default_fn,
)
from pyoptex.doe.fixed_structure.metric import Dopt
from pyoptex.utils.model import model2Y2X, partial_rsm_names
from threadpoolctl import threadpool_limits

KINDS = {"linear": "lin", "interactions": "tfi", "quadratic": "quad"}


def main(levels, model, runs, seconds):
    factors = [
        Factor(name, type="categorical", levels=own)
        if isinstance(own[0], str)
        else Factor(name, type="continuous", levels=np.array(own, dtype=float))
        for name, own in levels.items()
    ]
    terms = model2Y2X(partial_rsm_names(dict.fromkeys(levels, KINDS[model])), factors)
    parameters = create_parameters(factors, default_fn(factors, Dopt(), terms), runs)
    np.random.seed(0)
    found, start = [], time.perf_counter()
    while time.perf_counter() - start < seconds:
        found.append(create_fixed_structure_design(parameters, n_tries=1))
    table, _ = max(found, key=lambda pair: pair[1].metric)
    print(json.dumps({"table": table.to_dict("list"), "seconds": time.perf_counter() - start}))


if __name__ == "__main__":
    with threadpool_limits(1):
        main(**json.loads(sys.argv[1]))
