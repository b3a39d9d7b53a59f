// Reads a presentation from its HLS playlists (RFC 8216bis 4.4). Dates are in seconds since 1970.

/** Return each line as [tag, value]. A URI has an empty tag. */
async function readLines(url) {
  const lines = (await readText(url)).split(/\r?\n/).filter(Boolean);
  return lines.map((line) => /^#([^:]*):?(.*)/s.exec(line)?.slice(1) ?? ["", line]);
}

function attributes(list) {
  const pairs = [...list.matchAll(/([A-Z0-9-]+)=(?:"([^"]*)"|([^,]*))/g)];
  return Object.fromEntries(pairs.map(([, name, quoted, plain]) => [name, quoted ?? plain]));
}

/** `codecs` has those of each track, if known. HLS gives them only for a whole variant. */
async function readPlaylists(url, codecs) {
  const lines = await readLines(url), variants = [], others = [];
  const found = { kids: new Set(), breaks: new Map(), live: false };
  lines.forEach(([tag, value], index) => {
    const facts = attributes(value);
    if (tag === "EXT-X-STREAM-INF") variants.push({ ...facts, URI: lines[index + 1]?.[1] });
    if (tag === "EXT-X-MEDIA") others.push(facts);
    if (tag === "EXT-X-IMAGE-STREAM-INF") found.hasThumbnails = true;
    if (facts["DATA-ID"] === "com.apple.hls.chapters") found.hasChapters = true;
  });
  const listed = [...variants, ...others].filter((facts) => facts.URI);
  found.tracks = [...new Map(listed.map((facts) => [facts.URI, facts])).values()].map((facts) => {
    const id = facts.URI.split("/")[0];
    const kind = facts.RESOLUTION ? "video" : facts.TYPE === "SUBTITLES" ? "text" : "audio";
    const variant = facts.CODECS ? facts : variants.find((v) => v.AUDIO === facts["GROUP-ID"]);
    const format = [
      facts.RESOLUTION?.replace("x", "×"),
      facts["FRAME-RATE"] && `${Number(facts["FRAME-RATE"])} fps`,
      facts["VIDEO-RANGE"],
      facts.CHANNELS && `${facts.CHANNELS} ch`,
    ];
    return {
      id,
      kind,
      url: new URL(facts.URI, location.href).href,
      codec: codecs.get(id) ?? variant?.CODECS?.split(",")[+(kind === "audio" && !!variant.RESOLUTION)] ?? "",
      format: format.filter(Boolean).join(", "),
      language: facts.LANGUAGE ?? "",
      name: facts.NAME ?? "",
    };
  });
  await Promise.all(found.tracks.map((track) => readPlaylist(track, found)));
  return { ...found, cues: [...found.breaks.values()] };
}

async function readPlaylist(track, found) {
  let start = 0, date = NaN, number = 0, next = {}, ended = false, init;
  const isFirst = track === found.tracks[0], resolve = (uri) => new URL(uri, track.url).href;
  const addBreak = (id, facts) => found.breaks.set(id, { kind: "break", ...found.breaks.get(id), ...facts });
  track.segments = [];
  for (const [tag, value] of await readLines(track.url)) {
    if (tag === "EXTINF") next.seconds = parseFloat(value);
    else if (tag === "EXT-X-BYTERANGE") next.size = parseInt(value);
    else if (tag === "EXT-X-GAP") next.size = 0;
    else if (tag === "EXT-X-MAP") init = resolve(attributes(value).URI);
    else if (tag === "EXT-X-MEDIA-SEQUENCE") number = Number(value);
    else if (tag === "EXT-X-PROGRAM-DATE-TIME") date = Date.parse(value) / 1000;
    else if (tag === "EXT-X-ENDLIST") ended = true;
    else if (tag === "EXT-X-KEY" && attributes(value).METHOD !== "NONE") {
      found.kids.add(attributes(value).KEYID?.slice(2).toLowerCase() ?? "");
    } else if (tag === "EXT-X-CUE-OUT" && isFirst) addBreak(number, { date, start, seconds: parseFloat(value) || 0 });
    else if (tag === "EXT-X-DATERANGE" && isFirst) {
      const facts = attributes(value), at = Date.parse(facts["START-DATE"]) / 1000;
      const seconds = Number(facts.DURATION ?? facts["PLANNED-DURATION"] ?? 0);
      if (/SCTE35-/.test(value) || found.breaks.has(facts.ID)) addBreak(facts.ID, { date: at, seconds });
    } else if (!tag && next.seconds > 0) {
      track.segments.push({ url: resolve(value), init, number: number++, start, date, ...next });
      start += next.seconds;
      date += next.seconds;
      next = {};
    }
  }
  found.live ||= !ended;
  if (isFirst) for (const cue of found.breaks.values()) cue.start ??= cue.date - track.segments[0]?.date;
}

