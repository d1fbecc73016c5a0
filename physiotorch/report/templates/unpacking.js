// The page's data, as traces.py packed it.

async function unpack(text, Type) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Type(await new Response(stream).arrayBuffer());
}

async function unpackRecord(record) {
  record.beats = await unpack(record.beats, Float64Array);
  record.types = await unpack(record.types, Uint8Array);
  record.rates = await unpack(record.rates, Float32Array);
  record.shares = await unpack(record.shares, Uint8Array); // for each beat: its confidence, then each channel's weight
  if (record.reference) record.reference.times = await unpack(record.reference.times, Float64Array);
  for (const trace of record.traces) {
    trace.outline = await unpack(trace.outline, Float32Array);
    trace.usable = await unpack(trace.usable, Uint8Array);
  }
  for (const curve of record.trends.flatMap((row) => row.curves)) curve.points = await unpack(curve.points, Float64Array);
}

async function loadTile(tile) {
  let level = 0;
  tile.values ??= Float32Array.from(await unpack(tile.changes, Int16Array), (change) => {
    level += change;
    return level < 0 ? NaN : tile.low + tile.step * level;
  });
}
