// Rows on a canvas. A `row` is {top, height}, and a `frame` maps the times in view to pixels.

const LEFT = 150;
const DAY_S = 86400;
const TICK_STEPS_S = [0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 86400, 604800, 2592000];

function makeFrame(pen, width, start, end) {
  const columns = Math.max(Math.floor(width - LEFT), 1);
  return { pen, start, end, columns, x: (time) => LEFT + ((time - start) / (end - start)) * columns };
}

function clock(seconds, decimals = 0) {
  const rounded = Number(seconds.toFixed(decimals));
  const rest = (rounded % 60).toFixed(decimals).padStart(decimals ? 3 + decimals : 2, "0");
  return `${Math.floor(rounded / 3600)}:${String(Math.floor(rounded / 60) % 60).padStart(2, "0")}:${rest}`;
}

function timeAt(record, seconds, decimals = 0) {
  if (record.clock === null) return clock(seconds, decimals);
  const rounded = Number((record.clock + seconds).toFixed(decimals));
  return clock(((rounded % DAY_S) + DAY_S) % DAY_S, decimals).replace(/^\d:/, "0$&");
}

const dateAt = (record, seconds) => new Date(Math.round(1000 * (record.clock + seconds))).toISOString().slice(0, 10);

function penFor(canvas, height) {
  Object.assign(canvas, { width: canvas.clientWidth * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  return pen;
}

function label({ pen }, text, x, y, style = "#5b6775", align = "left") {
  Object.assign(pen, { fillStyle: style, textAlign: align });
  pen.fillText(text, x, y, x ? undefined : LEFT - 45);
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

// A few round numbers from low to high.
function roundValues(low, high) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = power * [1, 2, 5, 10, 20].find((factor) => (high - low) / (power * factor) < 4.8);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => Number(((first + i) * step).toPrecision(12)));
}

// Each of `curves` is {points, style}, and all share one scale. `drawBehind` is given that scale.
function drawCurves(frame, row, curves, leastRange = 0, drawBehind = () => {}) {
  const known = curves.flatMap((curve) => curve.points).filter((point) => !Number.isNaN(point.least));
  if (!known.length) return;
  const least = Math.min(...known.map((point) => point.least));
  const greatest = Math.max(...known.map((point) => point.greatest), least + leastRange);
  const [low, high] = greatest > least ? [least, greatest] : [Math.min(least, 0), least > 0 ? least : least + 1];
  const y = (value) => row.top + row.height - 4 - ((value - low) / (high - low)) * (row.height - 8);
  drawBehind({ low, high, y });
  for (const value of roundValues(low, high)) {
    stroke(frame, "#5b6775", (pen) => pen.rect(LEFT - 3, y(value), 3, 0));
    label(frame, value, LEFT - 6, y(value) + 4, undefined, "right");
  }
  for (const { points, style } of curves) {
    stroke(frame, style, (pen) => {
      points.forEach((point, i) => {
        if (Number.isNaN(point.least)) return;
        const joined = i && !Number.isNaN(points[i - 1].least);
        pen[joined ? "lineTo" : "moveTo"](point.x - (joined ? 0 : 1), y(point.least));
        pen.lineTo(point.x + 0.01, y(point.greatest));
      });
    });
  }
}

// With a clock, the ticks fall on round times of day.
function drawTimeAxis(frame, y, record) {
  const step = TICK_STEPS_S.find((seconds) => frame.x(frame.start + seconds) - LEFT > 90) ?? frame.end - frame.start;
  const shift = record.clock ?? 0;
  for (let tick = Math.ceil((frame.start + shift) / step); frame.x(tick * step - shift) < LEFT + frame.columns - 30; tick++) {
    const time = tick * step - shift;
    const isDate = record.clock !== null && (tick * step) % DAY_S === 0;
    verticalLine(frame, time, { top: y, height: 4 }, "#5b6775");
    const text = isDate ? dateAt(record, time) : timeAt(record, time, step < 1 ? 1 : 0);
    label(frame, text, frame.x(time), y + 17, undefined, "center");
  }
}
