"""From bytes to named columns.

Every reader accepts these:

- Formats: Text; .xlsx, with the values that formulas last gave; JSON with one record on each line. Save .xls
  as .xlsx.
- Encoding: UTF-8, UTF-16 and UTF-32. Western, Cyrillic, Chinese, Japanese and Korean Windows text is guessed,
  with a warning.
- Separators: Commas, semicolons, tabs or bars, and spaces between plain numbers.
- Around the data: Titles, a `sep=` line, a row of units, Campbell's TOA5 header, blank rows, a repeated
  header, and totals at the foot.
- Several tables or sheets: The one with the expected columns is read, or else the longest.
- Headers: Any letter case, spacing and punctuation, so `Rated kW` is `rated_kw`.
- Numbers: Decimal points or commas, exponents and thousands separators. `75%` is 75. A unit in the cells is
  read if the whole column has the same one. So is a currency, as in `($5.00)`.
- Missing values: An empty cell, `NaN`, `n/a`, `None`, `null`, `-`, `unavailable`, `M`, `***` and spreadsheet
  errors. In measurements, also −999, −9999, and a few flagged values such as `37s`.

Whether `1,500` is 1.5 or 1500 is settled by the other numbers in its column, and then by those in the file.
If none settles it, it is refused. So are text among numbers, a row that is too long, and energy that only
ever rises, like a meter's total.

A file may have 1 GB, 20 million lines, 16,384 columns and 100 million cells. A worksheet counts as a full
rectangle, so a stray cell far from the table can break that limit. A scenario file may have 1 MB.
"""
