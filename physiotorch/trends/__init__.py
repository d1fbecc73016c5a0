"""What beats and pulses give together: each pulse's arrival time, and a row for each minute."""

from physiotorch.trends.arrival import pulse_arrivals
from physiotorch.trends.minutes import minute_trends

__all__ = ["minute_trends", "pulse_arrivals"]
