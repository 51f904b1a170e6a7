"""The experiments of the papers: one module for each paper, and their figures in `published`."""

from . import code2014, gno2de2012, ode2008, ode_chapter, opsode2017, shift

EXPERIMENTS = [
    experiment
    for module in (ode2008, ode_chapter, code2014, opsode2017, gno2de2012, shift)
    for experiment in module.EXPERIMENTS
]
