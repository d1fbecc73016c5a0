// What each row of the two canvases shows.

const LIKELY = 127; // of 255
const [NORMAL, VENTRICULAR] = [0, 1];
const TYPES = [
  { line: "#d5dae0" },
  { line: "#dc9fdc", mark: "#a01aa0", letter: "V" },
  { line: "#b5dadc", mark: "#0b7f86", letter: "P" },
  { line: "#ecc9a0", mark: "#b35c00", letter: "S" },
];
const EPISODE_COLOURS = { AF: "#b35c00", pause: "#1c2430", VT: "#a01aa0", VF: "#a01aa0" }; // in the order of drawing
const LABEL_PIXELS = 44;

function drawTrace(frame, row, record, trace, tiles, style) {
  const { points, add } = thinner(frame);
  let next = 0;
  function outlineUpTo(time, skip) {
    for (; next < trace.outline.length && record.start + trace.outline[next] < time; next += 3) {
      if (!skip) add(record.start + trace.outline[next], trace.outline[next + 1], trace.outline[next + 2]);
    }
  }
  for (const tile of tiles) {
    outlineUpTo(tile.start - 0.05, false);
    tile.values.forEach((value, i) => add(tile.start + i / tile.fs, value, value));
    outlineUpTo(tile.end - 0.05, true);
  }
  outlineUpTo(Infinity, false);
  drawCurves(frame, row, [{ points, style }]);
  label(frame, trace.name, 0, row.top + row.height / 2 - 12, style);
  label(frame, trace.unit, 0, row.top + row.height / 2 + 3);
  label(frame, trace.about, 0, row.top + row.height / 2 + 18);
}

// A column of pixels is as red as the share of its time that is bad.
function shadeBadSignal(frame, row, record, { usable }) {
  const secondAt = (column) => frame.start + ((frame.end - frame.start) * column) / frame.columns - record.start;
  for (let column = 0; column < frame.columns; column++) {
    const seconds = usable.subarray(Math.floor(secondAt(column)), Math.floor(secondAt(column + 1)) + 1);
    const bad = seconds.reduce((count, isUsable) => count + !isUsable, 0);
    if (!bad) continue;
    frame.pen.fillStyle = `rgba(214, 39, 40, ${0.06 + (0.16 * bad) / seconds.length})`;
    frame.pen.fillRect(LEFT + column, row.top, 1, row.height);
  }
}

function drawBeats(frame, row, record, beats) {
  if (beats.length > frame.columns / 6) return;
  for (const beat of beats) {
    const sure = record.shares[beat * (record.weighed.length + 1)] >= LIKELY;
    verticalLine(frame, record.beats[beat], row, TYPES[record.types[beat]].line, sure ? [] : [3, 5]);
  }
}

// Letters where there is room for them, and else a tick for each beat that is not normal.
function drawRhythm(frame, row, record, beats) {
  const { pen } = frame;
  for (const beat of beats.filter((own) => record.types[own] !== NORMAL)) {
    const [{ mark, letter }, x] = [TYPES[record.types[beat]], frame.x(record.beats[beat])];
    pen.fillStyle = mark;
    if (beats.length < frame.columns / 10) label(frame, letter, x, row.top + row.height, mark, "center");
    else pen.fillRect(x, row.top + (record.types[beat] === VENTRICULAR ? 0 : row.height / 2), 1, row.height / 2);
  }
}

function drawEpisodes(frame, row, record) {
  const inView = record.episodes.filter(([, start, end]) => end > frame.start && start < frame.end);
  for (const [rhythm, style] of Object.entries(EPISODE_COLOURS)) {
    for (const [, start, end] of inView.filter(([own]) => own === rhythm)) {
      const left = frame.x(Math.max(start, frame.start));
      const width = Math.max(frame.x(Math.min(end, frame.end)) - left, 2);
      frame.pen.fillStyle = style;
      frame.pen.fillRect(left, row.top - 2, width, row.height + 4);
      if (width > LABEL_PIXELS) label(frame, rhythm, left + 4, row.top + row.height - 1, "#fff");
    }
  }
  label(frame, "episodes", 0, row.top + row.height);
}

function drawHeartRate(frame, row, record, beats) {
  const { points, add } = thinner(frame);
  for (const beat of beats) add(record.beats[beat], record.rates[beat], record.rates[beat]);
  drawCurves(frame, row, [{ points, style: "#1c2430" }], 10);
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

function drawOverview(frame, row, record, view) {
  const { pen } = frame;
  pen.fillStyle = "#eef1f4";
  pen.fillRect(LEFT, row.top, frame.columns, row.height);
  for (const trace of record.traces) shadeBadSignal(frame, row, record, trace);
  const width = Math.max(frame.x(view.end) - frame.x(view.start), 3);
  const left = Math.min(frame.x(view.start), LEFT + frame.columns - width);
  stroke(frame, "#1c2430", () => pen.rect(left, row.top + 1, width - 1, row.height - 2));
  label(frame, "whole record", 0, row.top + 15);
}

function drawTrend(frame, row, trend) {
  let right = LEFT + frame.columns;
  const curves = trend.curves.map(({ name, points: pairs, faint }, i) => {
    const { points, add } = thinner(frame);
    for (let at = 0; at < pairs.length; at += 2) add(pairs[at], pairs[at + 1], pairs[at + 1]);
    const style = faint ? colour(1) + "50" : colour(i);
    if (trend.curves.length > 1 && name) {
      label(frame, name, right, row.top - 3, style, "right");
      right -= frame.pen.measureText(name).width + 14;
    }
    return { points, style };
  });
  drawCurves(frame, row, curves);
  stroke(frame, "#dde2e8", (pen) => pen.rect(LEFT, row.top + row.height, frame.columns, 0));
  label(frame, trend.name, 0, row.top + row.height / 2, "#1c2430");
  label(frame, trend.unit, 0, row.top + row.height / 2 + 15);
}
