// The adaptive step's quick reading, which XLA would take seconds to compile. steps/vouch.py is the
// same in JAX and explains each quantity; the weights and thresholds all come from there.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <optional>
#include <tuple>
#include <utility>
#include <vector>

#include "task.h"

namespace jaxsimplex::vouch {

constexpr Index kMostRungs = 5, kProbePoints = 5, kLengths = 5;
constexpr double kInfinity = std::numeric_limits<double>::infinity();

// One window's part of `richardson.Weights` and `richardson.Windows`.
struct Window {
  // For the slope, the curvature, and three pairs of an odd and an even term.
  double weights[2 * kMostRungs][8];
  double steady_noise, growing_noise, curvature_noise, term_noise[2][2], step, span, wide;
};

// `probe._Pattern`.
struct Pattern {
  double unit, places[kProbePoints], weights[7][kProbePoints], spans[2], gains[2];
};

// As `_rules` in steps/native.py lays them out.
struct Rules {
  // `sides` is 0 if the limits decide.
  std::int64_t rungs, order, sides, probes;
  Window one_sided[kMostRungs - 1], centred[kMostRungs - 1];
  Pattern pattern;
  double eps, books_eps, worth_entering, longer, growth;
  double rounding, most_inner_rounding, converging, margin, clear, agreeing;
  double negligible, few_roundings, most_level, short_step, contradicting, fewer_freedoms, loud;
};

inline std::optional<Rules> unpack(const std::int64_t* words, std::size_t count) {
  Rules rules;
  if (count * sizeof(*words) != sizeof(Rules)) return std::nullopt;
  std::memcpy(&rules, words, sizeof(Rules));
  if (rules.rungs < 2 || rules.rungs > kMostRungs) return std::nullopt;
  return rules;
}

// `handover.Raw` and `vouch.Judged`, for p lines and m outputs.
template <class T>
struct Task {
  Index p, m;
  Rules rules;
  Batch<T> centre, extent, top, offsets, values, share, floor, precision, slack, rtol, atol;
  Batch<T> probe_unit, probe_values;
  Batch<bool> hidden;
  T *slope, *curvature, *error, *step, *new_floor, *new_slack;
  bool* doubtful;
};

struct Line {
  double top, scale, reach, resolution, ahead, behind;
};

// One output's value at x, and its noise.
struct Output {
  double centre, share, precision, floor, slack;

  double deviation() const { return std::fmax(share * std::abs(centre), floor); }
};

struct Probe {
  double scatter, slopes[2];
  bool coarse;
};

struct Glance {
  double error = kInfinity, slope = 0, curvature = 0, slope_error = 0, step = 0;
  bool smooth = false, short_enough = false, long_enough = false, done = false;
};

inline Probe read_probe(const Pattern& pattern, const double (&rises)[kProbePoints]) {
  const double chord = rises[kProbePoints - 1] / pattern.places[kProbePoints - 1];
  double sums[7] = {};
  for (Index row = 0; row < 7; ++row) {
    for (Index i = 0; i < kProbePoints; ++i) {
      sums[row] += pattern.weights[row][i] * (rises[i] - pattern.places[i] * chord);
    }
  }
  const double loose = std::abs(sums[0]) + std::abs(sums[1]) + std::abs(sums[2]);
  return {std::min(loose, std::abs(sums[3]) + std::abs(sums[4])),
          {sums[5] + chord, sums[6] + chord},
          rises[0] == 0 || rises[1] == rises[0]};
}

// A window's last odd and even terms above their noise, and how fast the terms fall.
struct Terms {
  double odd, even, decay;
};

inline Terms last_terms(const Window& window, const double (&sums)[8], double scatter) {
  double visible[2][2], decay[2];
  for (Index without = 0; without < 2; ++without) {
    const double* own = sums + 2 + 2 * without;
    for (Index i = 0; i < 2; ++i) {
      visible[without][i] =
          std::max(std::abs(own[i]) - window.term_noise[without][i] * scatter, 0.0);
    }
    const double last = std::max(visible[without][0], visible[without][1] * window.span);
    const double before = std::max(std::abs(own[2]), std::abs(own[3]) * window.span);
    decay[without] = last > 0 ? last / std::max(before, last) : 0;
  }
  const bool wide = decay[0] > 0 && window.wide != 0;
  return {visible[0][0], visible[0][1], wide ? std::max(decay[0], decay[1]) : decay[0]};
}

// A failed point leaves the error infinite.
inline Glance glance(const Rules& rules, const Line& line, const Output& output,
                     const double* secants, double change) {
  const double per_step = 1 / line.top, at_x = output.deviation();
  const bool centred =
      rules.sides == 2 || (rules.sides == 0 && line.top <= std::min(line.ahead, line.behind));
  const double side = centred || line.top <= line.ahead ? 1 : -1;
  const double stretch =
      std::min(line.resolution / rules.books_eps * per_step, rules.most_inner_rounding);

  Glance best;
  double below = 0, bends_below = 0, slowest = 0, widest_scatter = 0, widest_noise = 0;
  for (Index index = 0; index + 1 < rules.rungs; ++index) {
    const Window& window = (centred ? rules.centred : rules.one_sided)[index];
    double sums[8] = {};
    for (Index i = 0; i < 2 * rules.rungs; ++i) {
      for (Index row = 0; row < 8; ++row) sums[row] += window.weights[i][row] * secants[i];
    }
    const double inside = rules.rounding / 2 * output.precision * std::abs(sums[1]) * stretch;
    const double scatter = window.steady_noise * (at_x * per_step) +
                           window.growing_noise * (output.share * change * per_step + inside);
    const auto [odd, even, decay] = last_terms(window, sums, scatter);

    const double last = std::max(odd, even), ratio = std::sqrt(decay) / window.span;
    const bool falling = decay < rules.converging, converging = falling && rules.rungs > 2;
    const double predicted = converging ? std::max(odd * ratio, even) * ratio : last;
    const double slope_error = scatter + std::max(predicted, below);
    double noise = scatter, error = slope_error;
    if (rules.order == 2) {
      const double per_slope = window.curvature_noise * per_step;
      const bool orderly = centred && falling;
      const double own = !orderly ? predicted : converging ? predicted * ratio : even;
      noise *= per_slope;
      error = noise + std::max(own * per_slope, bends_below);
      bends_below += (orderly ? even : last) * per_slope;
    }
    below += last;
    slowest = std::max(slowest, decay);
    if (index == 0) {
      best.smooth = falling || (rules.rungs == 2 && even * window.span < odd);
      widest_scatter = scatter;
      widest_noise = noise;
    }
    if (error < best.error) {
      best.error = error;
      best.slope = sums[0];
      best.curvature = sums[1] * per_step * side;
      best.slope_error = slope_error;
      best.step = line.top * window.step;
    }
  }

  double rise = std::abs(best.curvature) * line.top * line.top * (rules.longer * rules.longer / 2);
  if (rules.order == 1) rise = std::max(rise, change * rules.longer);
  double terms = rules.growth * change;
  for (Index rung = 0; rung < rules.rungs; ++rung) terms *= slowest;
  best.long_enough = rise * output.share > at_x || terms > widest_scatter * line.top;
  best.short_enough = best.error <= 2 * rules.worth_entering * widest_noise;
  const double span = rules.order == 1 ? line.top : line.top * line.top;
  best.done = best.error * span < rules.clear / rules.margin * change && best.short_enough &&
              best.long_enough;
  return best;
}

// Whether a review would leave every line as it is, and give no status.
inline bool settled(const Rules& rules, const std::vector<Line>& lines,
                    const std::vector<Glance>& glances, const Output& output, double rtol,
                    double atol) {
  const auto size_of = [&](const Glance& own) {
    return std::abs(rules.order == 1 ? own.slope : own.curvature);
  };
  double whole = 0, remaining = 0;
  for (const Glance& own : glances) {
    if (!own.smooth || own.error == kInfinity) return false;
    if (size_of(own) > rules.margin * own.error) whole = std::max(whole, size_of(own));
    if (own.done) remaining = std::max(remaining, own.error);
  }
  const double level = std::fmax(output.deviation() / std::abs(output.centre), output.precision);
  const double loose = std::sqrt(std::min(level, rules.most_level));
  const double negligible =
      rules.negligible * std::max(remaining, rules.few_roundings * rules.eps * whole);
  const double asked = (atol + rtol * whole) / (2 * rules.margin * std::sqrt(lines.size()));
  const double share = std::max(rules.eps, rtol / (2 * rules.margin));
  for (std::size_t i = 0; i < lines.size(); ++i) {
    const Glance& own = glances[i];
    const double size = size_of(own);
    const bool flat = size <= rules.agreeing * own.error && own.short_enough &&
                      own.step >= rules.short_step * lines[i].reach;
    const double allowed = flat ? loose * whole : std::min(negligible, loose * size);
    const double enough = std::min(std::max(asked, share * size), rules.clear * whole);
    if (!own.done && !(own.error <= std::max(allowed, enough))) return false;
  }
  return true;
}

// Whether the probe is too coarse or too loud to go by, or contradicts the lines' slopes.
template <class T>
bool objects(const Rules& rules, const Probe& probe, const T* units,
             const std::vector<Glance>& glances, const Output& output) {
  double along = 0, allowed = 0, truncation = 0;
  for (const Glance& own : glances) {
    const double unit = *units++, share = unit / own.step;
    if (unit == 0) continue;
    along += unit * own.slope;
    allowed += std::abs(unit) * 2 * rules.margin * own.slope_error;
    truncation +=
        std::abs(unit) * (std::abs(own.slope) + std::abs(own.curvature) * own.step) * share * share;
  }
  const auto& [spans, gains] = std::pair(rules.pattern.spans, rules.pattern.gains);
  allowed +=
      rules.fewer_freedoms * spans[0] / spans[1] * std::abs(probe.slopes[1] - probe.slopes[0]);
  for (Index i = 0; i < 2; ++i) {
    const double gap =
        std::abs(along - probe.slopes[i]) - allowed - truncation * spans[i] * spans[i];
    if (gap > rules.contradicting * gains[i] * (output.deviation() + output.slack)) return true;
  }
  return probe.coarse ||
         probe.scatter > rules.loud * (output.share * std::abs(output.centre) + output.slack);
}

// Writes the results of one output of one member, and says whether they stand.
template <class T>
bool judge(const Task<T>& task, Index member, Index j, const std::vector<Line>& lines,
           std::vector<Glance>& glances) {
  const auto& [p, m, rules] = std::tie(task.p, task.m, task.rules);
  Output output{task.centre.of(member)[j], task.share.of(member)[j], task.precision.of(member)[j],
                task.floor.of(member)[j], task.slack.of(member)[j]};
  Probe probe{};
  if (rules.probes) {
    double rises[kProbePoints];
    for (Index i = 0; i < kProbePoints; ++i) {
      rises[i] = task.probe_values.of(member)[i * m + j] - output.centre;
    }
    probe = read_probe(rules.pattern, rises);
    probe.coarse |= *task.hidden.of(member);
    output.floor = std::fmax(output.floor, probe.scatter);
    output.slack = std::fmax(
        rules.rounding / rules.pattern.unit * output.precision * std::abs(probe.slopes[0]), 0);
  }

  for (Index line = 0; line < p; ++line) {
    double secants[2 * kMostRungs], change = 0;
    for (Index i = 0; i < 2 * rules.rungs; ++i) {
      const double rise = task.values.of(member)[(i * p + line) * m + j] - output.centre;
      secants[i] = rise / task.offsets.of(member)[i * p + line];
      if (i + 2 >= 2 * rules.rungs) change = std::max(change, std::abs(rise));
    }
    const Glance& own = glances[line] = glance(rules, lines[line], output, secants, change);
    const Index row = member * p + line, entry = row * m + j;
    const double rounding = rules.order == 1 ? rules.books_eps * std::abs(own.slope) : 0;
    task.slope[entry] = static_cast<T>(own.slope);
    task.curvature[entry] = static_cast<T>(own.curvature);
    task.error[entry] = static_cast<T>(rules.margin * own.error + rounding);
    task.step[row] = std::min(task.step[row], static_cast<T>(own.step));
    const double lever = std::abs(own.slope) * lines[line].scale;
    output.slack = std::max(output.slack, rules.rounding * output.precision * lever);
  }
  task.new_floor[member * m + j] = static_cast<T>(output.floor);
  task.new_slack[member * m + j] = static_cast<T>(output.slack);
  return settled(rules, lines, glances, output, *task.rtol.of(member), *task.atol.of(member)) &&
         !(rules.probes && objects(rules, probe, task.probe_unit.of(member), glances, output));
}

template <class T>
void run(const Task<T>& task, Index begin, Index end) {
  const Index p = task.p;
  std::vector<Line> lines(p);
  std::vector<Glance> glances(p);
  for (Index member = begin; member < end; ++member) {
    for (Index line = 0; line < p; ++line) {
      const T* own = task.extent.of(member) + line;
      lines[line] = {task.top.of(member)[line], own[0], own[p], own[2 * p], own[3 * p], own[4 * p]};
      task.step[member * p + line] = std::numeric_limits<T>::infinity();
    }
    task.doubtful[member] = false;
    for (Index j = 0; j < task.m; ++j) {
      task.doubtful[member] |= !judge(task, member, j, lines, glances);
    }
  }
}

// One member from NumPy, with the arrays of a `Task` end to end in `given` and in `found`. Says
// whether the result is in doubt, or nothing if a size is wrong.
inline std::optional<bool> run_one(const Rules& rules, Index p, Index m, const double* given,
                                   Index given_size, double* found, Index found_size) {
  const Index points = 2 * rules.rungs * p, lengths = (kLengths + 2) * p;
  if (p < 1 || m < 1 || found_size != 3 * p * m + p + 2 * m ||
      given_size != lengths + points + (points + 5 + kProbePoints) * m + 3) {
    return std::nullopt;
  }
  const auto in = [&](Index size) { return Batch<double>{std::exchange(given, given + size), 1}; };
  const auto out = [&](Index size) { return std::exchange(found, found + size); };
  const bool hidden = given[given_size - 1] != 0;
  bool doubtful = true;
  // clang-format off
  const Task<double> task{
      p, m, rules,
      in(m), in(kLengths * p), in(p), in(points), in(points * m),
      in(m), in(m), in(m), in(m), in(1), in(1),
      in(p), in(kProbePoints * m), {&hidden, 1},
      out(p * m), out(p * m), out(p * m), out(p), out(m), out(m), &doubtful};
  // clang-format on
  run(task, 0, 1);
  return doubtful;
}

}  // namespace jaxsimplex::vouch
