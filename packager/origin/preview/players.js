// One set of calls over the players, which keep their default settings but for catching up.
//
// `open(video, url, keys, fail)` gives `close`, `latency` in seconds, and `choices`: lists of
// { label, active, choose } for quality, audio and subtitles. `fail(text, fatal)` takes errors.

const behind = (date) => (date ? (Date.now() - date.getTime()) / 1000 : NaN);
const rung = (height, bits) => [height && `${height}p`, spellRate(bits)].filter(Boolean).join(", ");
const named = (name, language) => [...new Set([name, language])].filter((t) => t && t !== "und").join(", ") || "unnamed";
const choices = (list, label, active, choose) =>
  list.map((item, n) => ({ label: label(item), active: active(item, n), choose: () => choose(item, n) }));

function openHlsJs(video, url, keys, fail) {
  // It takes keys only from a licence server, so the licence is a data URL.
  const licenseUrl = keys && `data:application/json;base64,${btoa(licenceOf(keys))}`;
  const drm = keys && { emeEnabled: true, drmSystems: { "org.w3.clearkey": { licenseUrl } } };
  const player = new Hls({ maxLiveSyncPlaybackRate: 1.1, liveSyncOnStallIncrease: 0, ...drm });
  player.on(Hls.Events.ERROR, (_, { fatal, details, error, response, url, frag }) => {
    if (details === "bufferStalledError" || details === "aborted") return; // stalls are counted apart
    const file = response?.url ?? url ?? frag?.url;
    const cause = response?.code ? `status ${response.code}` : error?.message;
    fail([details, file && pathOf(file), cause].filter(Boolean).join(": "), fatal);
  });
  player.attachMedia(video);
  player.loadSource(url);
  const label = ({ name, lang }) => named(name, lang);
  return {
    close: () => player.destroy(),
    latency: () => behind(player.playingDate),
    automatic: () => (player.nextLevel = -1),
    hide: () => (player.subtitleTrack = -1),
    choices: () => ({
      quality: choices(player.levels, (l) => rung(l.height, l.bitrate), (_, n) => n === player.currentLevel, (_, n) => (player.currentLevel = n)),
      audio: choices(player.audioTracks, label, (_, n) => n === player.audioTrack, (_, n) => (player.audioTrack = n)),
      subtitles: choices(player.subtitleTracks, label, (_, n) => n === player.subtitleTrack, (_, n) => (player.subtitleTrack = n)),
    }),
  };
}

function openDashJs(video, url, keys, fail) {
  const player = dashjs.MediaPlayer().create();
  // Its own default is a time server on the internet.
  const defaultTimingSource = { scheme: "urn:mpeg:dash:utc:http-head:2014", value: beside("") };
  const forget = { enabled: false }; // else it would start with the choices made for another title
  player.updateSettings({
    streaming: { utcSynchronization: { defaultTimingSource }, lastBitrateCachingInfo: forget, lastMediaSettingsCachingInfo: forget },
  });
  player.on("error", ({ error }) => fail(`${error.code}: ${error.message}`.replace(/https?:\S+/g, pathOf), true));
  player.initialize(video, null, true);
  player.attachTTMLRenderingDiv(find("#captions"));
  if (keys) {
    const clearkeys = Object.fromEntries(Object.entries(keys).map((pair) => pair.map(base64url)));
    player.setProtectionData({ "org.w3.clearkey": { clearkeys } });
  }
  player.attachSource(url);
  let ready = false;
  player.on("streamInitialized", () => (ready = true));
  const adapt = (on) => player.updateSettings({ streaming: { abr: { autoSwitchBitrate: { video: on } } } });
  const label = ({ labels, lang }) => named(labels?.[0]?.text, lang);
  const isOn = (track) => track.index === player.getCurrentTrackFor(track.type)?.index;
  return {
    close: () => player.destroy(),
    latency: () => (ready && player.isDynamic() ? player.getCurrentLiveLatency() : NaN),
    automatic: () => adapt(true),
    hide: () => player.setTextTrack(-1),
    choices: () => ready && {
      quality: choices(
        player.getRepresentationsByType("video") ?? [],
        (r) => rung(r.height, r.bandwidth),
        (r) => r.id === player.getCurrentRepresentationForType("video")?.id,
        (r) => (adapt(false), player.setRepresentationForTypeById("video", r.id, true)),
      ),
      audio: choices(player.getTracksFor("audio"), label, isOn, (track) => player.setCurrentTrack(track)),
      subtitles: choices(
        player.getTracksFor("text"),
        label,
        (_, n) => player.isTextEnabled() && n === player.getCurrentTextTrackIndex(),
        (_, n) => (player.enableText(true), player.setTextTrack(n)),
      ),
    },
  };
}

function openShaka(video, url, keys, fail) {
  shaka.polyfill.installAll();
  const player = new shaka.Player(), { Code, Severity } = shaka.util.Error;
  const note = ({ code, data = [], severity, message }) => {
    const name = Object.keys(Code).find((key) => Code[key] === code) ?? message;
    const facts = data.filter((each) => each && typeof each !== "object").slice(0, 2);
    const text = [name, ...facts].join(": ").replace(/https?:\S+(?<!:)/g, pathOf);
    if (code !== Code.LOAD_INTERRUPTED) fail(text, severity === Severity.CRITICAL);
  };
  player.configure({ drm: { clearKeys: keys ?? {} } });
  player.addEventListener("error", ({ detail }) => note(detail));
  // It gives up a rendition that fails, with no error.
  player.addEventListener("downloadfailed", ({ request, httpResponseCode, aborted, error }) => {
    if (!aborted && error?.code !== Code.OPERATION_ABORTED) fail(`${pathOf(request.uris[0])}: ${httpResponseCode ? `status ${httpResponseCode}` : "no answer"}`);
  });
  player.attach(video).then(() => player.load(url)).catch(note);
  // Where it clears a buffer, it aborts an init segment that it was prefetching, and then hangs.
  const calm = () => player.configure({ streaming: { segmentPrefetchLimit: 0 } });
  const adapt = (enabled) => player.configure({ abr: { enabled } });
  const label = ({ label, language }) => named(label, language), isOn = ({ active }) => active;
  return {
    close: () => player.destroy(),
    latency: () => (player.isLive() && video.readyState ? behind(player.getPlayheadTimeAsDate()) : NaN),
    automatic: () => adapt(true),
    hide: () => player.selectTextTrack(null),
    choices: () => ({
      quality: choices(player.getVideoTracks(), (t) => rung(t.height, t.bandwidth), isOn, (t) => (calm(), adapt(false), player.selectVideoTrack(t, true))),
      audio: choices(player.getAudioTracks(), label, isOn, (t) => (calm(), player.selectAudioTrack(t))),
      subtitles: choices(player.getTextTracks(), label, isOn, (t) => player.selectTextTrack(t)),
    }),
  };
}

/**
 * Safari states the date of time 0. Chromium does not, but its buffer ends where the last segments
 * that it fetched end, except while one is being appended.
 */
function openNative(video, url) {
  const lastFetched = new Map();
  let estimates = [];
  const observer = new PerformanceObserver((list) => {
    for (const { name, initiatorType } of list.getEntries()) {
      const track = initiatorType === "video" && shown.tracks.find(({ segments }) => segments.some((s) => s.url === name));
      if (track && track.kind !== "text") lastFetched.set(track.kind, track.segments.find((s) => s.url === name));
    }
  });
  observer.observe({ type: "resource" });
  function startDate() {
    const stated = video.getStartDate?.().getTime() / 1000, { buffered } = video;
    if (stated || !buffered.length) return stated;
    const estimate = Math.min(...[...lastFetched.values()].map((s) => s.date + s.seconds)) - buffered.end(buffered.length - 1);
    if (Number.isFinite(estimate)) estimates = [...estimates.slice(-8), estimate];
    return estimates.toSorted((a, b) => a - b)[estimates.length >> 1];
  }
  video.src = url;
  const texts = () => [...video.textTracks].filter(({ kind }) => kind === "subtitles" || kind === "captions");
  const only = (wanted) => texts().forEach((track) => (track.mode = track === wanted ? "showing" : "disabled"));
  const label = ({ label, language }) => named(label, language);
  return {
    close: () => (observer.disconnect(), video.removeAttribute("src"), video.load()),
    latency: () => Date.now() / 1000 - startDate() - video.currentTime,
    hide: only,
    choices: (sounds = [...(video.audioTracks ?? [])]) => ({
      audio: choices(sounds, label, (t) => t.enabled, (wanted) => sounds.forEach((t) => (t.enabled = t === wanted))),
      subtitles: choices(texts(), label, (t) => t.mode === "showing", only),
    }),
  };
}

/** In the order of preference. */
const PLAYERS = Object.fromEntries(Object.entries({
  "hls.js": { title: "hls.js", script: "hls.js", source: "hls", open: openHlsJs },
  "dash.js": { title: "dash.js", script: "dash.js", source: "dash", open: openDashJs },
  shaka: { title: "Shaka Player, DASH", script: "shaka", source: "dash", open: openShaka },
  "shaka-hls": { title: "Shaka Player, HLS", script: "shaka", source: "hls", open: openShaka },
  native: { title: "The browser's own", source: SOURCES.file ? "file" : "hls", open: openNative },
}).filter(([, { source }]) => SOURCES[source]));

const scripts = new Map();
const isAtHand = ({ script }) => !script || FACTS.players[script].here || !!kept("cdn");

function loadScript(name) {
  const { url, integrity, here } = FACTS.players[name], tag = element("script");
  if (!scripts.has(name)) {
    Object.assign(tag, here ? { src: beside("", `cmafpack-player=${name}`) } : { src: url, integrity, crossOrigin: "anonymous" });
    scripts.set(name, new Promise((resolve, reject) => {
      tag.onload = resolve;
      tag.onerror = () => {
        scripts.delete(name);
        reject(new Error(here ? `The server did not send ${name}.` : `${url} did not load, or is not the pinned file.`));
      };
      document.head.append(tag);
    }));
  }
  return scripts.get(name);
}

