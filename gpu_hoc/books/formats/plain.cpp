// Splits, reads and writes the plainest CSV, with no Python object for a cell; plain.py calls it.
// In the text that comes and goes here, a newline ends every row or cell.

#include <algorithm>
#include <charconv>
#include <cmath>
#include <utility>

// Regroups the cells of some rows by column. `ends` has a zero for each column, and is left with the end of
// each in `out`. Returns false if a row has too few cells, too many, or no visible ASCII in any of them.
extern "C" bool hoc_transpose(const char* text, long long size, char delimiter, int width, char* out, long long* ends) {
  int column = 0;
  bool visible = false;
  for (const char *start = text, *at = text; at < text + size; ++at) {
    if (*at != delimiter && *at != '\n') {
      visible |= *at > ' ' && *at <= '~';
      continue;
    }
    ends[column++] += at + 1 - start;
    start = at + 1;
    if ((*at == '\n') != (column == width)) return false;
    if (column < width) continue;
    if (!visible) return false;
    column = 0, visible = false;
  }
  long long total = 0;
  for (int n = 0; n < width; ++n) total += std::exchange(ends[n], total);
  for (const char* at = text; at < text + size; ++at) {
    char* to = out + ends[column];
    while (*at != delimiter && *at != '\n') *to++ = *at++;
    *to++ = '\n';
    ends[column] = to - out;
    column = *at == '\n' ? 0 : column + 1;
  }
  return true;
}

// Digits with at most one mark, up to the newline, to which it moves `text`. Fifteen digits and their power of ten
// are both exact in a double, so that one division rounds correctly.
static bool read_short_decimal(const char*& text, char mark, double& value) {
  static constexpr double TENS[] = {1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};
  unsigned long long digits = 0;
  const char* at = text;
  const auto take_digits = [&] {
    const char* first = at;
    for (; *at >= '0' && *at <= '9'; ++at) digits = 10 * digits + (*at - '0');
    return at - first;
  };
  const auto whole = take_digits(), places = *at == mark ? (++at, take_digits()) : 0;
  if (*at != '\n' || whole == 0 || whole + places > 15) return false;
  value = (double)digits / TENS[places];
  text = at;
  return true;
}

// Reads `count` cells. Returns false unless each is empty, or a bare number with this decimal mark and
// perhaps a percent sign.
extern "C" bool hoc_read_numbers(const char* text, long long count, char mark, double* out) {
  constexpr int LONGEST = 60;
  char cell[LONGEST + 3];
  for (long long n = 0; n < count; ++n, ++text) {
    if (read_short_decimal(text, mark, out[n])) continue;
    char* end = cell;
    for (; *text != '\n'; ++text) {
      const char c = *text;
      if (end - cell >= LONGEST) return false;
      if (c == mark)
        *end++ = '.';
      else if ((c >= '0' && c <= '9') || c == '-' || c == '+' || c == 'e' || c == 'E')
        *end++ = c;
      else if (c == '%' && text[1] == '\n')
        end = std::copy_n("e-2", 3, end);
      else
        return false;
    }
    out[n] = NAN;
    if (end == cell) continue;
    const auto [stop, error] = std::from_chars(cell, end, out[n]);
    if (stop != end || error != std::errc()) return false;
  }
  return true;
}

// Counts the cells that can only have a decimal point, and those that can only have a decimal comma; a cell such
// as 1.250 could have either. Returns false unless each is digits with at most a minus, one mark and a percent sign.
extern "C" bool hoc_count_marks(const char* text, long long count, long long* votes) {
  const auto skip_digits = [&] {
    const char* first = text;
    while (*text >= '0' && *text <= '9') ++text;
    return text - first;
  };
  for (long long n = 0; n < count; ++n, ++text) {
    if (*text == '\n') continue;
    text += *text == '-';
    const bool leading_zero = *text == '0';
    const auto whole = skip_digits();
    if (whole == 0) return false;
    if (*text == '.' || *text == ',') {
      const bool comma = *text++ == ',';
      const bool either_way = skip_digits() == 3 && whole <= 3 && !leading_zero;
      votes[comma] += !either_way;
    }
    text += *text == '%';
    if (*text != '\n') return false;
  }
  return true;
}

// Writes each value as Python's repr() does, and NaN as nothing. `out` needs 32 characters for each.
// Returns how many it used.
extern "C" long long hoc_write_numbers(const double* values, long long count, char* out) {
  char* at = out;
  for (long long n = 0; n < count; ++n) {
    const double value = values[n], size = std::fabs(value);
    if (size == 0 || (size >= 1e-4 && size < 1e16)) {
      at = std::to_chars(at, at + 29, value, std::chars_format::fixed).ptr;
      if (value == std::floor(value)) at = std::copy_n(".0", 2, at);
    } else if (!std::isnan(value)) {
      at = std::to_chars(at, at + 31, value, std::chars_format::scientific).ptr;
    }
    *at++ = '\n';
  }
  return at - out;
}
