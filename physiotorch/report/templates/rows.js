// What each row of the two canvases shows.

const LIKELY = 127; // of 255
const [NORMAL, VENTRICULAR] = [0, 1];
const TYPES = [
  { line: "#b4bcc6", mark: "#5b6775", letter: "N" },
  { line: "#dc9fdc", mark: "#a01aa0", letter: "V" },
  { line: "#b5dadc", mark: "#0b7f86", letter: "P" },
  { line: "#c9c4f0", mark: "#6b5fd3", letter: "S" },
];
const EPISODE_COLORS = { AF: "#6b5fd3", pause: "#1c2430", VT: "#a01aa0", VF: "#a01aa0" }; // in the order of drawing
const LABEL_PIXELS = 44;
const ECG_SQUARES = [
  { seconds: 0.04, millivolts: 0.1, style: "rgba(235, 130, 130, 0.14)" },
  { seconds: 0.2, millivolts: 0.5, style: "rgba(235, 130, 130, 0.32)" },
];
const LEAST_SQUARE_PIXELS = 5;
// The type of each of WFDB's beat symbols, as a place in TYPES. All others are drawn as normal beats.
const TYPE_OF_SYMBOL = { V: 1, E: 1, r: 1, "/": 2, f: 2, A: 3, a: 3, J: 3, S: 3 };

// The squares of ECG paper, small and large. Lines that would stand too close together are left out.
function drawEcgGrid(frame, row, { millivolt }, { low, high, y }) {
  for (const { seconds, millivolts, style } of ECG_SQUARES) {
    if (frame.x(frame.start + seconds) - LEFT < LEAST_SQUARE_PIXELS) continue;
    const step = millivolts * (millivolt ?? 0);
    stroke(frame, style, (pen) => {
      for (let i = Math.ceil(frame.start / seconds); i * seconds < frame.end; i++) {
        pen.moveTo(Math.round(frame.x(i * seconds)) + 0.5, row.top);
        pen.lineTo(Math.round(frame.x(i * seconds)) + 0.5, row.top + row.height);
      }
      if (y(low) - y(low + step) < LEAST_SQUARE_PIXELS) return;
      for (let i = Math.ceil(low / step); i * step <= high; i++) {
        pen.moveTo(LEFT, Math.round(y(i * step)) + 0.5);
        pen.lineTo(LEFT + frame.columns, Math.round(y(i * step)) + 0.5);
      }
    });
  }
}

function drawTrace(frame, row, record, trace, tiles) {
  const style = trace.color;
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
  drawCurves(frame, row, [{ points, style }], 0, (scale) => trace.is_ecg && drawEcgGrid(frame, row, trace, scale));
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
    const sure = record.shares[beat * (record.weight_colors.length + 1)] >= LIKELY;
    verticalLine(frame, record.beats[beat], row, TYPES[record.types[beat]].line, sure ? [] : [3, 5]);
  }
}

// Letters where there is room for them, and else a tick for each beat that is not normal. `marks` are {time, type, letter}.
function drawMarks(frame, row, name, marks) {
  const hasRoom = marks.length < frame.columns / 10;
  for (const { time, type, letter } of marks) {
    const style = TYPES[type].mark;
    if (hasRoom) {
      label(frame, letter, frame.x(time), row.top + row.height, style, "center");
    } else if (type !== NORMAL) {
      frame.pen.fillStyle = style;
      frame.pen.fillRect(frame.x(time), row.top + (type === VENTRICULAR ? 0 : row.height / 2), 1, row.height / 2);
    }
  }
  label(frame, name, 0, row.top + row.height);
}

function drawBeatTypes(frame, row, record, beats) {
  const marks = beats.map((beat) => ({ time: record.beats[beat], type: record.types[beat], letter: TYPES[record.types[beat]].letter }));
  drawMarks(frame, row, "beats", marks);
}

function drawReference(frame, row, { times, symbols }) {
  const inView = [...times.keys()].filter((i) => times[i] >= frame.start && times[i] <= frame.end);
  const marks = inView.map((i) => ({ time: times[i], type: TYPE_OF_SYMBOL[symbols[i]] ?? NORMAL, letter: symbols[i] }));
  drawMarks(frame, row, "reference", marks);
}

function drawEpisodes(frame, row, record) {
  const inView = record.episodes.filter(([, start, end]) => end > frame.start && start < frame.end);
  for (const [rhythm, style] of Object.entries(EPISODE_COLORS)) {
    for (const [, start, end] of inView.filter(([name]) => name === rhythm)) {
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
  const count = record.weight_colors.length;
  const styles = record.weight_colors.map((color) => color + "b0");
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
  const curves = trend.curves.map(({ name, points: pairs, color: style }) => {
    const { points, add } = thinner(frame);
    for (let at = 0; at < pairs.length; at += 2) add(pairs[at], pairs[at + 1], pairs[at + 1]);
    if (name) {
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
