"""Warming up compiles the very kernels that an evaluation calls."""

import gridmove as gm
from gridmove.likelihood.grid.warm_up import compile_propagation, compile_rates
from gridmove.propagation.cpu.adjoint import drain_buffer, run_task
from tests.studies import quietly, small_model, small_tags


def test_warming_up_compiles_no_other_version():
    objective = quietly(gm.Objective, small_model(), small_tags())
    before = objective.value_and_gradient(objective.start)
    versions = [len(kernel.signatures) for kernel in (run_task, drain_buffer)]
    compile_propagation()
    compile_rates(objective.engine, objective.start)
    assert [len(kernel.signatures) for kernel in (run_task, drain_buffer)] == versions
    assert objective.value(objective.start) == before[0]
