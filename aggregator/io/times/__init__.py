"""From a table's time stamps to a steady clock, and to a value for each step.

A time may have any of these forms:

- Dates: `2024-01-31T09:00:00`, `1/31/2024 9:00 AM`, `31.01.2024 09:00`, `31 Jan 2024 09:00`, `202401310900`;
  `24:00`; an interval such as `09:00 - 09:15`, which counts as its start.
- Several columns: A date and a time of day, or `Year`, `Month`, `Day` (or `DOY`), `Hour`, `Minute` and
  `Second`. Hours may run from 1 to 25, and a column `Interval` or `Period` may count the parts of an hour or
  a day. Name others as `time_column = "Fecha+Hora"`.
- Time zones: `Z`, `+01:00`, `EST` or `(CEST)` in a cell or in a column `Time Zone`; `time (UTC+1)`,
  `MTU (CET/CEST)` or `time_ept` in a header. One in a title gets a warning.
- Times of day: `9:00:02`. `00:02` is two minutes, and a step back of over 12 hours is midnight.
- Numbers: Seconds, unless the header names a unit; Unix time from 1980 on; a spreadsheet's or MATLAB's day
  numbers.

Day or month first. The key `date_order`, or `--date-order`, decides. Without it, the order is the only one in
which every date exists, or day first for dates with dots, or the only one in which the times run on unbroken.
Anything else is refused.

Clock changes. The key `timezone`, or `--timezone`, names the zone of the file's clock and of `start`. Without
it, a jump of one hour just when clocks change in North America, Europe, Australia or New Zealand is undone,
with a warning. A zone that the file states counts first, and `timezone` is then only the clock of `start`. A
winter time alone in a header, such as `EST`, counts only if `timezone` is set. In Europe, or if it is that
zone's own, it is taken as the clock that changes in summer, with a warning, unless the rows run on unbroken
where that would change.

Order and gaps. Rows are sorted, and of a repeated time the first is kept. If over a fifth of the rows repeat
a time with other values, the file is refused. Across a gap within the run, a signal holds its value and
weather takes a straight line. A gap longer than `max_gap_s` is refused.
"""
