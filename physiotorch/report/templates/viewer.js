// The view, and how the reader moves it.

const [STRIP, TRACE, SUMMARY, GAP, AXIS] = [22, 100, 60, 10, 26]; // heights in pixels
const [SHORTEST_S, FIRST_VIEW_S, SAMPLES_UP_TO_S] = [1, 20, 1200];

const record = await loadRecord();
const canvas = document.getElementById("signals");
const duration = record.end - record.start;
const view = {};
let drawing = 0;

function show(start, length) {
  length = Math.min(Math.max(length, SHORTEST_S), duration);
  view.start = Math.min(Math.max(start, record.start), record.end - length);
  view.end = view.start + length;
  const own = ++drawing;
  requestAnimationFrame(async () => {
    const inView = (tile) => length <= SAMPLES_UP_TO_S && tile.end > view.start && tile.start < view.end;
    const tiles = record.traces.map((trace) => trace.tiles.filter(inView));
    await Promise.all(tiles.flat().map(loadTile));
    if (own === drawing) draw(tiles);
  });
}

function draw(tiles) {
  const width = canvas.clientWidth;
  const summaries = record.beats.length ? [drawHeartRate, drawWeights] : [];
  const height = STRIP + record.traces.length * (TRACE + GAP) + summaries.length * (SUMMARY + GAP) + AXIS;
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";

  const frame = makeFrame(pen, width, view.start, view.end);
  const beats = [...record.beats.keys()].filter((i) => record.beats[i] >= view.start && record.beats[i] <= view.end);
  let bottom = STRIP;
  const nextRow = (rowHeight) => ({ top: (bottom += GAP + rowHeight) - rowHeight, height: rowHeight });
  drawOverview(makeFrame(pen, width, record.start, record.end), { top: 0, height: STRIP }, record, view);
  record.traces.forEach((trace, i) => {
    const row = nextRow(TRACE);
    shadeBadWindows(frame, row, record, trace.good);
    drawBeats(frame, row, record, beats);
    drawTrace(frame, row, trace, tiles[i], colour(i));
  });
  for (const drawSummary of summaries) drawSummary(frame, nextRow(SUMMARY), record, beats);
  if (record.alarm !== null && record.alarm >= view.start) {
    verticalLine(frame, record.alarm, { top: STRIP + GAP, height: bottom - STRIP - GAP }, "#b3261e");
  }
  drawTimeAxis(frame, bottom);
  document.getElementById("range").value = `${clock(view.start, 1)} to ${clock(view.end, 1)}`;
}

const length = () => view.end - view.start;
const shareAt = (event) => (event.offsetX - LEFT) / (canvas.clientWidth - LEFT);
const zoom = (factor, share = 0.5) => show(view.start + share * length() * (1 - factor), length() * factor);
const move = (share) => show(view.start + share * length(), length());

function nextBadWindow() {
  const count = Math.max(...record.traces.map((trace) => trace.good.length));
  const middle = Math.floor((view.start + length() / 2 - record.start) / record.window);
  for (let step = 1; step <= count; step++) {
    const index = (middle + step) % count;
    if (record.traces.some((trace) => trace.good[index] < LIKELY)) {
      const start = record.start + (index + 0.5) * record.window - FIRST_VIEW_S / 2;
      if (Math.min(start, record.end - FIRST_VIEW_S) !== view.start) return show(start, FIRST_VIEW_S);
    }
  }
}

const buttons = {
  "zoom-in": () => zoom(0.5),
  "zoom-out": () => zoom(2),
  whole: () => show(record.start, duration),
  "next-bad": nextBadWindow,
};
for (const [id, action] of Object.entries(buttons)) document.getElementById(id).addEventListener("click", action);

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

const hasWaveforms = record.traces.some((trace) => trace.tiles[0]?.fs >= 10);
show(record.alarm === null ? record.start : record.alarm + 2 - FIRST_VIEW_S, hasWaveforms ? FIRST_VIEW_S : duration);
