// The view, and how the reader moves it.

const [STRIP, RHYTHM, TRACE, SUMMARY, TREND, GAP, AXIS] = [22, 10, 100, 60, 70, 10, 26]; // heights in pixels
const [SHORTEST_S, FIRST_VIEW_S, SAMPLES_UP_TO_S] = [1, 20, 1200];

const record = JSON.parse(document.getElementById("data").textContent);
// Only drawing and searching wait for this, so that no click is lost while a long record is unpacked.
const unpacked = unpackRecord(record);
const canvas = document.getElementById("signals");
const trends = document.getElementById("trends");
const duration = record.end - record.start;
const view = {};
let drawing = 0;

function show(start, length) {
  length = Math.min(Math.max(length, SHORTEST_S), duration);
  view.start = Math.min(Math.max(start, record.start), record.end - length);
  view.end = view.start + length;
  const thisDrawing = ++drawing;
  requestAnimationFrame(async () => {
    const inView = (tile) => length <= SAMPLES_UP_TO_S && tile.end > view.start && tile.start < view.end;
    const tiles = record.traces.map((trace) => trace.tiles.filter(inView));
    await Promise.all([unpacked, ...tiles.flat().map(loadTile)]);
    if (thisDrawing === drawing) draw(tiles);
  });
}

function draw(tiles) {
  const width = canvas.clientWidth;
  const summaries = record.beats.length ? [drawHeartRate, drawWeights] : [];
  const rhythmRows = [record.episodes.length, true, record.reference].filter(Boolean).map(() => RHYTHM);
  const rows = [...rhythmRows, ...record.traces.map(() => TRACE), ...summaries.map(() => SUMMARY)];
  const pen = penFor(canvas, rows.reduce((sum, height) => sum + height + GAP, STRIP + AXIS));
  const frame = makeFrame(pen, width, view.start, view.end);
  const beats = [...record.beats.keys()].filter((i) => record.beats[i] >= view.start && record.beats[i] <= view.end);
  let bottom = STRIP;
  const nextRow = (rowHeight) => ({ top: (bottom += GAP + rowHeight) - rowHeight, height: rowHeight });
  drawOverview(makeFrame(pen, width, record.start, record.end), { top: 0, height: STRIP }, record, view);
  if (record.episodes.length) drawEpisodes(frame, nextRow(RHYTHM), record);
  drawBeatTypes(frame, nextRow(RHYTHM), record, beats);
  if (record.reference) drawReference(frame, nextRow(RHYTHM), record.reference);
  record.traces.forEach((trace, i) => {
    const row = nextRow(TRACE);
    shadeBadSignal(frame, row, record, trace);
    drawBeats(frame, row, record, beats);
    drawTrace(frame, row, record, trace, tiles[i]);
  });
  for (const drawSummary of summaries) drawSummary(frame, nextRow(SUMMARY), record, beats);
  for (const alarm of record.alarms.filter((time) => time >= view.start)) {
    verticalLine(frame, alarm, { top: STRIP + GAP, height: bottom - STRIP - GAP }, "#b3261e");
  }
  drawTimeAxis(frame, bottom, record);
  const date = record.clock === null ? "" : `${dateAt(record, view.start)} `;
  document.getElementById("range").value = `${date}${timeAt(record, view.start, 1)} to ${timeAt(record, view.end, 1)}`;
}

async function drawTrends() {
  await unpacked;
  const pitch = TREND + 2 * GAP;
  const pen = penFor(trends, record.trends.length * pitch + AXIS);
  const frame = makeFrame(pen, trends.clientWidth, record.start, record.end);
  record.trends.forEach((trend, i) => drawTrend(frame, { top: i * pitch + 2 * GAP, height: TREND }, trend));
  drawTimeAxis(frame, record.trends.length * pitch, record);
}

const length = () => view.end - view.start;
const shareAt = (event) => (event.offsetX - LEFT) / (canvas.clientWidth - LEFT);
const zoom = (factor, share = 0.5) => show(view.start + share * length() * (1 - factor), length() * factor);
const move = (share) => show(view.start + share * length(), length());

const showAround = (time) => show(time - FIRST_VIEW_S / 2, FIRST_VIEW_S);
const showAlarm = (time) => show(time + 2 - FIRST_VIEW_S, FIRST_VIEW_S);

// The first of the times beyond the view, or else the very first.
async function showNext(findTimes) {
  await unpacked;
  const times = findTimes();
  const later = times.filter((time) => time > view.end);
  if (times.length) showAround((later.length ? later : times).reduce((a, b) => Math.min(a, b)));
}

function badTimes({ usable }) {
  return [...usable.keys()].filter((second) => !usable[second]).map((second) => record.start + second + 0.5);
}

function ventricularTimes() {
  const beats = record.beats.filter((_, beat) => record.types[beat] === VENTRICULAR);
  const fibrillation = record.episodes.filter(([rhythm]) => rhythm === "VF");
  return [...beats, ...fibrillation.map(([, start]) => start)];
}

const buttons = {
  "zoom-in": () => zoom(0.5),
  "zoom-out": () => zoom(2),
  whole: () => show(record.start, duration),
  "next-bad": () => showNext(() => record.traces.flatMap(badTimes)),
  "next-ventricular": () => showNext(ventricularTimes),
  "next-episode": () => showNext(() => record.episodes.map(([, start]) => start)),
};
for (const [id, action] of Object.entries(buttons)) document.getElementById(id)?.addEventListener("click", action);

const keys = { "+": buttons["zoom-in"], "-": buttons["zoom-out"], ArrowLeft: () => move(-0.5), ArrowRight: () => move(0.5) };
canvas.addEventListener("keydown", (event) => keys[event.key]?.());
canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  zoom(Math.exp(Math.sign(event.deltaY) * Math.min(Math.abs(event.deltaY), 200) / 300), Math.max(shareAt(event), 0));
});
canvas.addEventListener("pointerdown", (event) => {
  canvas.setPointerCapture(event.pointerId);
  const [grabbed, startThen, inStrip] = [shareAt(event), view.start, event.offsetY < STRIP];
  canvas.onpointermove = (moved) => {
    const share = shareAt(moved);
    show(inStrip ? record.start + share * duration - length() / 2 : startThen + (grabbed - share) * length(), length());
  };
  canvas.onpointermove(event);
});
canvas.addEventListener("lostpointercapture", () => (canvas.onpointermove = null));
addEventListener("resize", () => move(0));
for (const link of document.querySelectorAll("[data-time]")) {
  link.addEventListener("click", () => showAlarm(Number(link.dataset.time)));
}
for (const link of document.querySelectorAll("[data-start]")) {
  link.addEventListener("click", () => showAround(Number(link.dataset.start)));
}
if (trends) {
  trends.addEventListener("click", (event) => {
    showAround(record.start + shareAt(event) * duration);
    canvas.scrollIntoView();
  });
  addEventListener("resize", drawTrends);
  drawTrends();
}

const hasWaveforms = record.traces.some((trace) => trace.tiles[0]?.fs >= 10);
if (record.alarms.length && hasWaveforms) showAlarm(record.alarms[0]);
else show(record.start, hasWaveforms ? FIRST_VIEW_S : duration);
