"""`python -m experiments.papers [NAME ...]`: print each paper's tables and write its figures to out/papers/."""

import argparse
import importlib

import jax

from qjax._messages import unknown

PAPERS = ("signals", "overflow", "fractional", "retrial", "priority")

parser = argparse.ArgumentParser(prog="python -m experiments.papers", description=__doc__)
parser.add_argument("names", metavar="NAME", nargs="*", help=f"any of {', '.join(PAPERS)}; by default all")
names = parser.parse_args().names or PAPERS
for name in names:
    if name not in PAPERS:
        parser.error(unknown("paper", name, PAPERS))
for name in names:
    paper = importlib.import_module(f"experiments.papers.{name}")
    print(f"\n=== {name} ===\n{paper.__doc__}", flush=True)
    with jax.enable_x64(True):
        paper.run()
