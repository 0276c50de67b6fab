"""A rate read from a series."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxflu.core._fields import Parameter, Requirement
from jaxflu.core._rate import Rate

from ._knots import check_knots, lesser, span_at, time_requirements


class Interpolated(Rate):
    """A rate read from a series, such as humidity or mobility, along straight lines.

    Attributes:
        times: Two or more times, in increasing order.
        values: The value at each. A value may be an array.
        period: The time after which the series repeats. Without one, the end values hold beyond
            the ends.
        effect: If given, the rate is `exp(effect * (value - mean of the values))`: a factor about
            1, whose response to the series can be fitted.
    """

    times: Parameter
    values: Parameter
    period: Parameter | None = None
    effect: Parameter | None = None

    @classmethod
    def from_series(
        cls,
        series: Any,
        *,
        origin: Any = None,
        time_unit: str = "day",
        period: Any = None,
        effect: Any = None,
    ) -> Self:
        """Read a `jaxflu.data.Series`. Each value stands at the middle of its day, week or month.

        The line bridges missing values. Numeric times are taken as they are.

        Args:
            series: The series.
            origin: The date of t = 0. By default it is the start of the series.
            time_unit: The model's unit of time.
            period: As for the class.
            effect: As for the class.
        """
        starts, ends = series.model_times(origin, time_unit)
        times = (starts + ends) / 2 if series.has_dates else ends
        known = np.isfinite(series.values)
        return cls(times[known], series.values[known], period, effect)

    def __call__(self, t: ArrayLike) -> Array:
        _, (before, after), share = span_at(t, self.times, self.values, self.period, reach=1)
        return self._response(before * (1 - share) + after * share)

    def _response(self, value: Any) -> Array:
        if self.effect is None:
            return value
        return np.e ** (self.effect * (value - self.values.mean(axis=0)))

    @property
    def jumps(self) -> Array:
        return self.times

    @property
    def lowest(self) -> Array:
        ends = self.values.min(axis=0), self.values.max(axis=0)
        return lesser(*map(self._response, ends))

    def requirements(self) -> Iterator[Requirement]:
        return time_requirements(self.times, self.period)

    def __check_init__(self) -> None:
        check_knots(self)
