"""Find heartbeats in all channels at once. Names that are not in `__all__` are for the library's other packages."""

from physiotorch.beats.delays import pair_pulses as pair_pulses
from physiotorch.beats.delays import shown_by_a_lead as shown_by_a_lead
from physiotorch.beats.delays import usual_delay as usual_delay
from physiotorch.beats.episodes import LEAST_VT_BEATS as LEAST_VT_BEATS
from physiotorch.beats.episodes import PAUSE_S as PAUSE_S
from physiotorch.beats.episodes import SLOWEST_VT_BPM as SLOWEST_VT_BPM
from physiotorch.beats.episodes import VENTRICULAR as VENTRICULAR
from physiotorch.beats.episodes import in_ventricular_run as in_ventricular_run
from physiotorch.beats.features import FRAME as FRAME
from physiotorch.beats.network import BEAT_TYPES as BEAT_TYPES
from physiotorch.beats.network import CONFIDENT as CONFIDENT
from physiotorch.beats.network import TRUSTED as TRUSTED
from physiotorch.beats.network import BeatNetwork
from physiotorch.beats.published.time_warping import Published
from physiotorch.beats.result import Beats, Estimate
from physiotorch.beats.result import Episode as Episode
from physiotorch.beats.result import episodes_of as episodes_of

__all__ = ["BeatNetwork", "Beats", "Estimate", "Published"]
