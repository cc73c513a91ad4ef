"""The deming method."""

from dataclasses import replace

from . import simex

METHOD = replace(simex.METHOD, name="deming", can_be_requested=False)
