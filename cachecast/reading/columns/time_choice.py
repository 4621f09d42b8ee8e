"""Finds which columns of a table hold the time of a request."""

import re
from enum import IntEnum
from functools import partial
from itertools import pairwise

from cachecast.reading.columns import digit_times, time_parts, zones
from cachecast.reading.columns.candidates import Candidates
from cachecast.reading.columns.digit_times import Spelling
from cachecast.reading.columns.evidence import Values, follows_name
from cachecast.reading.columns.headings import words_of
from cachecast.reading.columns.time_parts import Unit
from cachecast.reading.columns.times import Clock
from cachecast.reading.options import Options
from protocol.errors import InputError

_CLOCK_WITH_NO_ZONE = r".*\d:\d\d[\d:.,]*( ?[AP]M)?$"
_OWN_DATE_WORDS = {"upload", "uploaded", "publish", "published", "publication", "premiere", "modified"}


class _Certainty(IntEnum):
    """How sure it is that a column is the time."""

    NONE = 0
    BY_HEADING = 1
    BY_RISING = 2
    BY_HEADING_AND_RISING = 3
    SURE = 4


class TimeChooser:
    """Takes the time's columns out of the table. Its public attributes are then those of `Columns`."""

    def __init__(self, table: Candidates, options: Options, *, trace: bool) -> None:
        self._table = table
        self._headings = table.headings
        self._roles = table.roles
        self._values = table.values
        self._options = options
        self._trace = trace
        self.time_of_day: int | None = None
        self.month_and_day: list[int] = []
        self.time_units: dict[int, Unit] = {}
        self.zone: int | None = None
        self.spellings: dict[int, Spelling] = {}

    def choose(
        self, flagged: int | None, name: int | None, *, likely_names: list[int], clients: list[int]
    ) -> int | None:
        """The main column of the time, if there is one. `flagged` and `name` are columns that are already known."""
        table = self._table
        is_open = self._options.time_column is None
        may_respell = self._trace and not self._options.time_format
        if may_respell:
            self._spell_out_digits(flagged)
        if is_open and self._trace:
            self._drop_dates_of_files(likely_names)
            self._drop_dates_of_clients(clients)
            date = time_parts.date_columns({at: self._headings[at] for at in table.free if at in table.numeric})
            if date and not self._dated():
                return self._join_year_month_and_day(date)
        time = table.take(self._times(name, likely_names)[:1]) if is_open else flagged
        if time is None:
            return None
        time = self._join_date_and_time(time)
        finest = time if self.time_of_day is None else self.time_of_day
        self._take_finer_parts(time, time_parts.finest_in(self._headings[finest], self._values[finest]))
        if may_respell and self._values[finest].mostly(_CLOCK_WITH_NO_ZONE):
            self._settle_zone(words_of(self._headings[time]) | words_of(self._headings[finest]))
        return time

    def _dated(self) -> list[int]:
        """The free columns of dates, clock times or epoch numbers."""
        return [at for at in self._table.free if self._values[at].are_dates or self._values[at].are_epochs]

    def _follows(self, owners: list[int], at: int) -> bool:
        return any(follows_name(self._table.rows, owner, at) for owner in owners)

    def _spell_out_digits(self, flagged: int | None) -> None:
        """Gives columns of bare digits the separators of dates and clock times, so that they are judged as those."""
        times = [at for at in self._table.free if self._roles[at] == "time"]
        if flagged is not None:
            times.append(flagged)
        for at in times:
            self._spell(at, digit_times.spelling_of_dates(self._headings[at], self._values[at]))
        if any(self._values[at].are_days for at in times):
            for at in times:
                self._spell(at, digit_times.spelling_of_clocks(self._values[at]))

    def _spell(self, at: int, spelling: Spelling | None) -> None:
        if spelling:
            self.spellings[at] = spelling
            self._values[at] = Values([text for text in map(spelling, self._values[at].cells) if text])
            self._table.numeric.discard(at)

    def _settle_zone(self, words_of_time: set[str]) -> None:
        """Takes a column of zones for times that are headed as local, and warns of one beside times that may be.

        Such a column may only say where users are, while the times are in UTC.
        """
        found = [at for at in self._table.free if zones.is_column(words_of(self._headings[at]), self._values[at].cells)]
        if not found or words_of_time & {"utc", "gmt"}:
            return
        if "local" in words_of_time:
            self.zone = self._table.take(found[:1])
        elif len(set(self._values[found[0]].cells)) > 1:
            self._table.notes.append(
                f"the zones in {self._headings[found[0]]!r} were not applied to the times; "
                "if those are local times, put the word local in their heading"
            )

    def _drop_dates_of_clients(self, clients: list[int]) -> None:
        """Rules out a date that belongs to the client, such as that of signing up, where another is the request's."""
        with_days = [at for at in self._dated() if not self._values[at].are_times_of_day]
        own = [at for at in with_days if self._roles[at] in ("time", None) and self._follows(clients, at)]
        if any(self._roles[at] == "time" for at in with_days if at not in own):
            self._table.take(own)

    def _drop_dates_of_files(self, names: list[int]) -> None:
        """Rules out time columns that describe the file and not the request.

        A date that belongs to the file, such as that of its upload, would group the requests by title.
        """
        table = self._table
        names = names or [at for at in table.free if at not in table.numeric and not self._values[at].are_dates][:1]
        for at in self._dated():
            cells = self._values[at].cells
            # A coarse time stays the same for a name too, but then its rows are together.
            is_scattered = sum(one != other for one, other in pairwise(cells)) > 2 * len(set(cells))
            is_own = is_scattered or words_of(self._headings[at]) & _OWN_DATE_WORDS
            if is_own and at not in names and self._follows(names, at):
                table.take([at])
                table.notes.append(
                    f"{self._headings[at]!r} never changes for a name, so it is no request's time; "
                    "--time-column changes that"
                )

    def _join_year_month_and_day(self, date: list[int]) -> int:
        table = self._table
        table.take(date)
        self.month_and_day = date[1:]
        self.time_of_day = table.take([at for at in table.free if self._values[at].are_times_of_day][:1])
        self._take_finer_parts(date[0], time_parts.DAY if self.time_of_day is None else None)
        return date[0]

    def _finer_parts(self, finest: Unit) -> dict[int, Unit]:
        return time_parts.finer_parts(finest, {at: (self._headings[at], self._values[at]) for at in self._table.free})

    def _take_finer_parts(self, time: int, finest: Unit | None) -> None:
        if finest is None or not self._trace:
            return
        parts = self._finer_parts(finest)
        self._table.take(list(parts))
        is_counted = parts and time in self._table.numeric and not self.month_and_day
        self.time_units = ({time: finest} if is_counted else {}) | parts

    def _join_date_and_time(self, time: int) -> int:
        """A date and a time of day in two columns are one moment. Returns the date's column."""
        columns = [time, *self._table.free]
        dates = [at for at in columns if self._values[at].are_days]
        clocks = [at for at in columns if self._values[at].are_times_of_day and self._roles[at] in ("time", None)]
        wants_date_alone = self._options.time_format and not re.search("%[HIXT]", self._options.time_format)
        if not (dates and clocks and time in (dates[0], clocks[0])) or wants_date_alone:
            return time
        self.time_of_day = self._table.take(clocks[:1])
        self._table.take(dates[:1])
        return dates[0]

    def _times(self, name: int | None, likely_names: list[int]) -> list[int]:
        """The columns that could hold a request's time, the likeliest first."""
        table = self._table
        certainty = partial(self._certainty, name=name)
        found = sorted((at for at in table.free if certainty(at)), key=certainty, reverse=True)
        if self._options.running_totals:
            # A snapshot's date, and not the day on which the file came out.
            found.sort(key=partial(self._follows, likely_names))
        for at in (at for at in table.free if self._roles[at] == "time" and not found):
            table.notes.append(f"{self._headings[at]!r} looks like a duration, not a time; --time-column changes that")
        return found

    def _certainty(self, at: int, name: int | None) -> _Certainty:
        table = self._table
        values = self._values[at]
        role = self._roles[at]
        unit = time_parts.unit_of(self._headings[at])
        if values.are_dates or self._fits_time_format(values):
            may_be_time = role in ("time", None) and (len(table.free) > 1 or name is not None)
            return _Certainty.SURE if may_be_time else _Certainty.NONE
        if role == "time":
            is_day = unit == time_parts.DAY and self._finer_parts(time_parts.DAY)
            return max(_certainty_of_headed(values), _Certainty.BY_HEADING if is_day else _Certainty.NONE)
        if table.headed:
            may_be_time = role is None and values.are_epochs and len(self._headings) > 2
            rises = may_be_time and (values.rises or unit == time_parts.SECOND)
            return _Certainty.BY_RISING if rises else _Certainty.NONE
        return self._certainty_without_headings(at, name)

    def _certainty_without_headings(self, at: int, name: int | None) -> _Certainty:
        table = self._table
        values = self._values[at]
        if not values.are_epochs:
            rises = name is not None and values.rises and self._values[name].repeat
            return _Certainty.BY_RISING if rises else _Certainty.NONE
        if at > 0 and not self._trace and len(table.free) == 2 and table.is_distinct(table.free[0]):
            raise InputError(
                f"{self._headings[at]} could be counts or times. "
                f"Say which with --count-column {at + 1} or --time-column {at + 1}."
            )
        return _Certainty.SURE

    def _fits_time_format(self, values: Values) -> bool:
        if not (self._options.time_format and values):
            return False
        return Clock(self._options.time_format).seconds(values.cells[0]) is not None


def _certainty_of_headed(values: Values) -> _Certainty:
    if values.are_epochs:
        return _Certainty.SURE
    if values.rises:
        return _Certainty.BY_HEADING_AND_RISING
    return _Certainty.NONE if values.are_durations else _Certainty.BY_HEADING
