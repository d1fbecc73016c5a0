"""Recordings as the jobs take them: read by `records`, with each kind that is in doubt decided by the beat network."""

from physiotorch.inputs.kinds import settle_kinds as settle_kinds
from physiotorch.inputs.reading import open_input as open_input
from physiotorch.inputs.reading import read as read
