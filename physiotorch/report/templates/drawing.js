// Rows on a canvas. A `row` is {top, height}, and a `frame` maps the times in view to pixels.

const COLOURS = ["#1f77b4", "#d9730d", "#2a8c4a", "#8e5bb5", "#8c564b", "#c2488f"];
const LEFT = 120;
const LIKELY = 0.5;
const TICK_STEPS_S = [0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 86400, 604800, 2592000];

const colour = (index) => COLOURS[index % COLOURS.length];

function makeFrame(pen, width, start, end) {
  const columns = Math.max(Math.floor(width - LEFT), 1);
  return { pen, start, end, columns, x: (time) => LEFT + ((time - start) / (end - start)) * columns };
}

function clock(seconds, decimals = 0) {
  const rounded = Number(seconds.toFixed(decimals));
  const rest = (rounded % 60).toFixed(decimals).padStart(decimals ? 3 + decimals : 2, "0");
  return `${Math.floor(rounded / 3600)}:${String(Math.floor(rounded / 60) % 60).padStart(2, "0")}:${rest}`;
}

function label({ pen }, text, x, y, style = "#5b6775", align = "left") {
  Object.assign(pen, { fillStyle: style, textAlign: align });
  pen.fillText(text, x, y, LEFT - 10);
}

function stroke({ pen }, style, path, dashes = []) {
  pen.strokeStyle = style;
  pen.setLineDash(dashes);
  pen.beginPath();
  path(pen);
  pen.stroke();
}

function verticalLine(frame, time, row, style, dashes) {
  stroke(frame, style, (pen) => pen.rect(frame.x(time), row.top, 0, row.height), dashes);
}

// Collects (time, least, greatest) points into at most one for each column of pixels.
function thinner(frame) {
  const points = [];
  function add(time, least, greatest) {
    if (time < frame.start || time > frame.end) return;
    const x = frame.x(time);
    const last = points.at(-1);
    if (!last || Math.floor(last.x) !== Math.floor(x)) points.push({ x, least, greatest });
    else if (Number.isNaN(last.least)) Object.assign(last, { least, greatest });
    else if (!Number.isNaN(least)) {
      [last.least, last.greatest] = [Math.min(last.least, least), Math.max(last.greatest, greatest)];
    }
  }
  return { points, add };
}

function drawCurve(frame, row, points, style, leastRange = 0) {
  const known = points.filter((point) => !Number.isNaN(point.least));
  if (!known.length) return;
  const low = Math.min(...known.map((point) => point.least));
  const high = Math.max(...known.map((point) => point.greatest), low + leastRange);
  const y = (value) => row.top + row.height - 4 - ((value - low) / (high - low || 1)) * (row.height - 8);
  stroke(frame, style, (pen) => {
    points.forEach((point, i) => {
      if (Number.isNaN(point.least)) return;
      pen[i && !Number.isNaN(points[i - 1].least) ? "lineTo" : "moveTo"](point.x, y(point.least));
      pen.lineTo(point.x + 0.01, y(point.greatest));
    });
  });
  label(frame, Number(high.toPrecision(3)), LEFT - 6, row.top + 10, undefined, "right");
  label(frame, Number(low.toPrecision(3)), LEFT - 6, row.top + row.height - 2, undefined, "right");
}

function drawTrace(frame, row, trace, tiles, style) {
  const { points, add } = thinner(frame);
  let next = 0;
  function outlineUpTo(time, skip) {
    for (; next < trace.outline.length && trace.outline[next] < time; next += 3) {
      if (!skip) add(...trace.outline.subarray(next, next + 3));
    }
  }
  for (const tile of tiles) {
    outlineUpTo(tile.start - 0.05, false);
    tile.values.forEach((value, i) => add(tile.start + i / tile.fs, value, value));
    outlineUpTo(tile.end - 0.05, true);
  }
  outlineUpTo(Infinity, false);
  drawCurve(frame, row, points, style);
  label(frame, trace.name, 0, row.top + row.height / 2, style);
  label(frame, trace.unit, 0, row.top + row.height / 2 + 15);
}

// A column of pixels is as red as the share of its windows that are bad.
function shadeBadWindows(frame, row, record, good) {
  const windowAt = (column) => (frame.start + ((frame.end - frame.start) * column) / frame.columns - record.start) / record.window;
  for (let column = 0; column < frame.columns; column++) {
    const own = good.subarray(Math.floor(windowAt(column)), Math.floor(windowAt(column + 1)) + 1);
    const bad = own.reduce((count, p) => count + (p < LIKELY), 0);
    if (!bad) continue;
    frame.pen.fillStyle = `rgba(214, 39, 40, ${0.06 + (0.16 * bad) / own.length})`;
    frame.pen.fillRect(LEFT + column, row.top, 1, row.height);
  }
}

function drawBeats(frame, row, record, beats) {
  if (beats.length > frame.columns / 6) return;
  for (const beat of beats) {
    const sure = record.shares[beat * (record.weighed.length + 1)] >= 255 * LIKELY;
    verticalLine(frame, record.beats[beat], row, "#d5dae0", sure ? [] : [3, 5]);
  }
}

function drawHeartRate(frame, row, record, beats) {
  const { points, add } = thinner(frame);
  for (const beat of beats) add(record.beats[beat], record.rates[beat], record.rates[beat]);
  drawCurve(frame, row, points, "#1c2430", 10);
  label(frame, "heart rate", 0, row.top + row.height / 2, "#1c2430");
}

// Each beat's weights fill the time up to the next beat; where beats share a column of pixels, their mean does.
function drawWeights(frame, row, record, beats) {
  const count = record.weighed.length;
  const styles = record.weighed.map((name) => colour(record.traces.findIndex((trace) => trace.name === name)) + "b0");
  let [sums, left] = [Array(count).fill(0), null];
  for (const beat of beats) {
    left ??= Math.round(frame.x(record.beats[beat]));
    sums = sums.map((sum, channel) => sum + record.shares[beat * (count + 1) + 1 + channel]);
    const right = Math.round(frame.x(Math.min(record.beats[beat + 1] ?? Infinity, record.beats[beat] + 2, frame.end)));
    if (right <= left) continue;
    const total = sums.reduce((a, b) => a + b) || 1;
    let top = row.top;
    sums.forEach((sum, channel) => {
      frame.pen.fillStyle = styles[channel];
      frame.pen.fillRect(left, top, right - left, (row.height * sum) / total);
      top += (row.height * sum) / total;
    });
    [sums, left] = [Array(count).fill(0), null];
  }
  label(frame, "channel weight", 0, row.top + row.height / 2, "#1c2430");
}

function drawTimeAxis(frame, y) {
  const step = TICK_STEPS_S.find((own) => frame.x(frame.start + own) - LEFT > 90) ?? frame.end - frame.start;
  for (let tick = Math.ceil(frame.start / step); frame.x(tick * step) < LEFT + frame.columns - 30; tick++) {
    verticalLine(frame, tick * step, { top: y, height: 4 }, "#5b6775");
    label(frame, clock(tick * step, step < 1 ? 1 : 0), frame.x(tick * step), y + 17, undefined, "center");
  }
}

function drawOverview(frame, row, record, view) {
  const { pen } = frame;
  pen.fillStyle = "#eef1f4";
  pen.fillRect(LEFT, row.top, frame.columns, row.height);
  for (const trace of record.traces) shadeBadWindows(frame, row, record, trace.good);
  const width = Math.max(frame.x(view.end) - frame.x(view.start), 3);
  const left = Math.min(frame.x(view.start), LEFT + frame.columns - width);
  stroke(frame, "#1c2430", () => pen.rect(left, row.top + 1, width - 1, row.height - 2));
  label(frame, "whole record", 0, row.top + 15);
}
