// Reads the presentation, asks for the sizes of its files, and notes those that are missing.

const MOST_MEASURED = 600; // segments of one track whose sizes are asked for
const SOURCES = {}; // where each kind of player starts: hls, dash or file
let sizes = new Map(); // by URL
const faults = new Map();

function findSources() {
  const query = [FACTS.local, kept("run")].filter(Boolean).join("&");
  for (const kind of ["hls", "dash", "file"]) if (FACTS[kind]) SOURCES[kind] = beside(FACTS[kind], query);
}
findSources();

/** A new channel uses the names of the old one, whose segments the browser may have cached. */
function forgetFiles(live) {
  if (live) kept("run", `cmafpack-run=${Date.now()}`);
  findSources();
  sizes = new Map();
  faults.clear();
}

async function readPresentation() {
  if (SOURCES.file) {
    const tracks = await (await request(beside("", "cmafpack-tracks"), "GET", 120)).json();
    return { tracks, cues: [], thumbnails: [], kids: new Set(tracks.flatMap(({ kids }) => kids)) };
  }
  let found = SOURCES.dash && (await readMpd(SOURCES.dash));
  if (SOURCES.hls) {
    const { tracks = [], kids = [] } = found ?? {};
    found = await readPlaylists(SOURCES.hls, new Map(tracks.map(({ id, codec }) => [id, codec])));
    for (const kid of kids) found.kids.add(kid);
  }
  const chapters = found.hasChapters ? await readIndex("chapters/chapters.vtt") : [];
  const thumbnails = found.hasThumbnails ? await readIndex("thumbnails/index.vtt") : [];
  found.cues.push(...chapters.map((cue) => ({ ...cue, kind: "chapter" })));
  found.thumbnails = thumbnails.map(({ text, ...times }) => {
    const [name, area] = text.split("/").at(-1).split("#xywh=");
    return { ...times, url: beside(`thumbnails/${name}`), area: area.split(",").map(Number) };
  });
  return found;
}

/** Return the cues of a WebVTT file of chapters or thumbnails. */
async function readIndex(name) {
  const time = (stamp) => stamp.split(":").reduce((sum, part) => 60 * sum + Number(part), 0);
  const file = await readText(beside(name)).catch((error) => (faults.set(name, error.message), ""));
  return [...file.matchAll(/^([\d:.]+) --> ([\d:.]+).*\n(.*)/gm)].map(([, from, to, text]) => ({
    start: time(from),
    seconds: time(to) - time(from),
    text: new VTTCue(0, 1, text).getCueAsHTML().textContent,
  }));
}

/** Return what changes when a finished presentation is replaced. */
async function versionOf({ tracks }) {
  const urls = [...Object.values(SOURCES), tracks[0]?.url].filter(Boolean);
  return (await Promise.all(urls.map(tagOf))).join();
}

async function probe(url, mustExist) {
  const known = sizes;
  try {
    known.set(url, Number((await request(url, "HEAD")).headers.get("Content-Length")));
    faults.delete(url);
  } catch (error) {
    if (error.status && mustExist && known === sizes) faults.set(url, error.message);
  }
}

/** Ask for the sizes of the newest segments if live, or else of evenly spaced ones. */
async function measure({ tracks, live }) {
  const wanted = new Set(tracks.flatMap(({ segments }) => {
    const step = Math.ceil(segments.length / MOST_MEASURED);
    const some = live ? segments.slice(-MOST_MEASURED) : segments.filter((_, n) => n % step === 0);
    return some.flatMap(({ url, init, size }) => [init, size === undefined && url]).filter(Boolean);
  }));
  const known = sizes;
  for (const url of known.keys()) if (!wanted.has(url)) known.delete(url);
  // In turn, to leave the player its connections. A live segment may have expired.
  for (const url of wanted) if (known === sizes && !known.has(url)) await probe(url, !live);
}

/** Look again at what a player needs from a time on. The browser's own names no file when it fails. */
async function probeFrom({ tracks, live }, time) {
  for (const { segments } of tracks) {
    const near = live ? segments.slice(-3) : segments.filter((s) => s.start + s.seconds > time).slice(0, 6);
    const urls = near.filter(({ size }) => size !== 0).flatMap(({ url, init }) => [init, url]);
    for (const url of new Set(urls.filter(Boolean))) await probe(url, true);
  }
}

const sizeOf = (segment) => segment.size ?? sizes.get(segment.url);
const measured = (track) => track.segments.filter((segment) => sizeOf(segment) !== undefined);
const bitrate = (segment) => (8 * sizeOf(segment)) / segment.seconds;

