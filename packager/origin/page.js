// Plays the presentation and keeps the page up to date. Names go in as text, never as markup.

const find = (selector) => document.querySelector(selector);
const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));
const video = find("video");
let tracks = [];
let movePlayhead = () => {};
let estimates = []; // of the start date
const lastFetched = new Map(); // the player's latest segment of each kind

function notify(reason, remedy = "") {
  find("#notice").hidden = !reason;
  find("#reason").textContent = reason;
  find("#remedy").textContent = remedy;
}

function sendElsewhere(reason) {
  const [hls, dash] = [MASTER, MPD].map((url) => (url && url.search ? `'${url}'` : url));
  notify(reason, [hls && `ffplay ${hls}`, dash && `vlc ${dash}`].filter(Boolean).join("\n"));
}

function play() {
  if (!video.canPlayType("application/vnd.apple.mpegurl")) {
    sendElsewhere(
      "This browser has no native HLS. Open this page in Safari or a recent Chrome, " +
        "or give one of these addresses to any HLS or DASH player:",
    );
    return;
  }
  notify("");
  estimates = [];
  lastFetched.clear();
  video.src = PLAYED;
}

function noteFetches(list) {
  for (const { name, initiatorType } of list.getEntries()) {
    const track = tracks.find(({ url }) => name.startsWith(new URL(".", url).href));
    if (initiatorType === "video" && track?.plotted && /(?<!\/init[^/]*)\.(m4s|mp4)(\?|$)/.test(name)) {
      lastFetched.set(track.kind, { id: track.id, url: name });
    }
  }
}

/**
 * Return the date of time 0 in the video element. Safari states it. Chromium does not, but its
 * buffer ends where the last segments that it fetched end, except while one is being appended.
 */
function startDate() {
  const stated = video.getStartDate?.().getTime() / 1000;
  if (stated || !video.buffered.length) return stated;
  const ends = [...lastFetched.values()].map(({ id, url }) => {
    const segment = tracks.find((t) => t.id === id)?.segments.findLast((s) => s.url === url);
    return segment?.date + segment?.seconds;
  });
  const estimate = Math.min(...ends) - video.buffered.end(video.buffered.length - 1);
  if (Number.isFinite(estimate)) estimates = [...estimates.slice(-8), estimate];
  return [...estimates].sort((a, b) => a - b)[estimates.length >> 1];
}

function showPlayback() {
  const { buffered, currentTime, videoWidth, videoHeight } = video;
  const ahead = buffered.length ? buffered.end(buffered.length - 1) - currentTime : 0;
  const date = startDate() + currentTime;
  find("#picture").textContent = videoWidth ? `${videoWidth}×${videoHeight}` : "–";
  find("#buffered").textContent = `${Math.max(ahead, 0).toFixed(1)} s`;
  find("#latency").textContent = date ? `${(Date.now() / 1000 - date).toFixed(1)} s` : "–";
  movePlayhead(currentTime, date);
}

function trackRow(track, index) {
  const known = measured(track), total = (key) => known.reduce((sum, s) => sum + s[key], 0);
  const average = bitrate({ size: total("size"), seconds: total("seconds") });
  const largest = known.reduce((most, segment) => Math.max(most, bitrate(segment)), 0);
  const rates = [average, largest].map((bits) => (known.length ? spellRate(bits) : "–"));
  const { id, codec, format, language, name, segments } = track;
  const row = document.createElement("tr");
  for (const text of [id, codec, format, language, name, segments.length, ...rates]) {
    row.insertCell().textContent = text;
  }
  const swatch = document.createElement("i");
  if (track.plotted) swatch.style.background = colour(index);
  row.cells[0].prepend(swatch);
  return row;
}

function showTracks(live) {
  const partly = tracks.some((track) => measured(track).length < track.segments.length);
  find("#state").textContent = live ? "live" : "on demand";
  find("#state").classList.toggle("live", live);
  find("#length-name").textContent = live ? "Window" : "Duration";
  find("#length").textContent = spellTime(Math.max(0, ...tracks.map((track) => track.seconds)));
  find("#latency").parentElement.hidden = !live;
  find("#sampled").textContent = partly ? "(not every segment is measured)" : "";
  find("tbody").replaceChildren(...tracks.map(trackRow));
  movePlayhead = drawPlot(find("#plot"), tracks);
  showPlayback();
}

/** Read the playlists once. Return whether they may change. */
async function refresh() {
  const earlier = new Map(tracks.map((track) => [track.id, track.segments]));
  const fresh = await readTracks();
  for (const track of fresh) track.segments = earlier.get(track.id) ?? [];
  await Promise.all(fresh.map(readSegments));
  tracks = fresh;
  const live = tracks.some((track) => track.live);
  if (!video.src || (live && video.error)) play();
  if (!earlier.size) showTracks(live);
  for (const track of tracks) await measure(track); // in turn, to leave the player its connections
  showTracks(live);
  return live;
}

async function follow() {
  const waitOut = (error) => {
    find("#state").textContent = "waiting";
    if (!tracks.length) notify("There is no presentation here yet. Still looking.", error.message);
    return true;
  };
  while (await refresh().catch(waitOut)) await pause(1);
}

video.addEventListener("error", () => {
  const cause = video.error.message || `error ${video.error.code}`;
  sendElsewhere(`This browser cannot play the presentation (${cause}). Try another player:`);
});
new PerformanceObserver(noteFetches).observe({ type: "resource" });
setInterval(showPlayback, 250);
if (MASTER) follow();
else {
  find("#state").textContent = "DASH only";
  sendElsewhere("This page plays HLS, which was not written. Give this address to a DASH player:");
}
