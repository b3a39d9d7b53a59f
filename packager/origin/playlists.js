"use strict";
// Reads a presentation from its HLS playlists (RFC 8216bis 4.4), and its codecs from the MPD.

const MOST_MEASURED = 600; // segments of one track whose sizes are asked for
// The page's own query may hold a token.
const NAMES = document.querySelector("nav").dataset;
const [MASTER, MPD] = [NAMES.master, NAMES.mpd].map(
  (name) => name && new URL(name + location.search, location.href),
);
const PLAYED = NAMES.local ? `${MASTER}${location.search ? "&" : "?"}${NAMES.local}` : MASTER;

async function request(url, method = "GET") {
  const response = await fetch(url, { method, signal: AbortSignal.timeout(10000) });
  if (!response.ok) throw new Error(`${new URL(response.url).pathname}: ${response.status}`);
  return response;
}

/** Return each line as [tag, value]. A URI has an empty tag. */
async function readLines(url) {
  const lines = (await (await request(url)).text()).split(/\r?\n/).filter(Boolean);
  return lines.map((line) => /^#([^:]*):?(.*)/s.exec(line)?.slice(1) ?? ["", line]);
}

function attributes(list) {
  const pairs = [...list.matchAll(/([A-Z0-9-]+)=(?:"([^"]*)"|([^,]*))/g)];
  return Object.fromEntries(pairs.map(([, name, quoted, plain]) => [name, quoted ?? plain]));
}

/** Return the codecs of each Representation. HLS gives them only for a whole variant. */
async function readCodecs() {
  if (!MPD) return new Map();
  const text = await request(MPD).then((response) => response.text(), () => "<MPD/>");
  const found = new DOMParser().parseFromString(text, "text/xml").querySelectorAll("Representation");
  return new Map([...found].map((item) => [item.id, item.getAttribute("codecs")]));
}

async function readTracks() {
  const [lines, codecs] = await Promise.all([readLines(PLAYED), readCodecs()]);
  const variants = [], others = [];
  lines.forEach(([tag, value], index) => {
    const facts = attributes(value);
    if (tag === "EXT-X-STREAM-INF") variants.push({ ...facts, URI: lines[index + 1]?.[1] });
    if (tag === "EXT-X-MEDIA") others.push(facts);
  });
  const listed = [...variants, ...others].filter((facts) => facts.URI);
  return [...new Map(listed.map((facts) => [facts.URI, facts])).values()].map((facts) => {
    const id = facts.URI.split("/")[0];
    const format = [
      facts.RESOLUTION?.replace("x", "×"),
      facts["FRAME-RATE"] && `${Number(facts["FRAME-RATE"])} fps`,
      facts["VIDEO-RANGE"],
      facts.CHANNELS && `${facts.CHANNELS} ch`,
      facts.TYPE === "SUBTITLES" && "subtitles",
    ];
    return {
      id,
      url: new URL(facts.URI, location.href),
      codec: codecs.get(id) ?? facts.CODECS ?? "",
      format: format.filter(Boolean).join(", "),
      language: facts.LANGUAGE ?? "",
      name: facts.NAME ?? "",
      kind: facts.TYPE ?? "VIDEO",
      plotted: facts.TYPE !== "SUBTITLES",
      segments: [],
    };
  });
}

/** Read a track's playlist anew. Dates are in seconds since 1970. */
async function readSegments(track) {
  const known = new Map(track.segments.map((segment) => [segment.url, segment.size]));
  const segments = [];
  let start = 0, date = NaN, next = {}, ended = false;
  for (const [tag, value] of await readLines(track.url)) {
    if (tag === "EXTINF") next.seconds = parseFloat(value);
    else if (tag === "EXT-X-BYTERANGE") next.size = parseInt(value);
    else if (tag === "EXT-X-GAP") next.size = 0;
    else if (tag === "EXT-X-PROGRAM-DATE-TIME") date = Date.parse(value) / 1000;
    else if (tag === "EXT-X-ENDLIST") ended = true;
    else if (!tag && next.seconds > 0) {
      const url = new URL(value, track.url).href;
      segments.push({ url, start, date, size: known.get(url), ...next });
      start += next.seconds;
      date += next.seconds;
      next = {};
    }
  }
  Object.assign(track, { segments, seconds: start, live: !ended });
}

/** Ask for missing sizes: of the newest segments if live, or else of evenly spaced ones. */
async function measure(track) {
  const step = Math.ceil(track.segments.length / MOST_MEASURED);
  const wanted = track.live
    ? track.segments.slice(-MOST_MEASURED)
    : track.segments.filter((_, index) => index % step === 0);
  for (const segment of wanted.filter(({ size }) => size === undefined)) {
    const response = await request(segment.url, "HEAD").catch(() => null); // it may have expired
    const length = response?.headers.get("Content-Length");
    if (length) segment.size = Number(length);
  }
}

const measured = (track) => track.segments.filter(({ size }) => size !== undefined);
const bitrate = ({ size, seconds }) => (8 * size) / seconds;
