"""Phantom experiments: sweeps of simulation, reconstruction and scoring."""

from otrecon.study.runner import run_study

__all__ = ["run_study"]
