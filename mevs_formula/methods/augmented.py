"""The augmented method."""

from dataclasses import replace

from . import simex

METHOD = replace(simex.METHOD, name="augmented", can_be_requested=False)
