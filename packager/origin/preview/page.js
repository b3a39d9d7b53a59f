// Follows the presentation, says what state it is in, and starts the player again when it changes.

const CODECS = { hvc1: "HEVC", hev1: "HEVC", dvh1: "Dolby Vision", dvhe: "Dolby Vision", vvc1: "VVC", vvi1: "VVC", evc1: "EVC", av01: "AV1", avc1: "H.264", avc3: "H.264", "ac-3": "AC-3", "ec-3": "E-AC-3" };
let shown = null; // the presentation, as it was last read
let trouble = ""; // with the server or the channel
let advancedAt = 0; // when a live one last had a new segment
let timeline = null, drawn = "", measuring = false;

function showState(state, cause = "") {
  if (cause && !trouble && shown) log(cause);
  find("#state").textContent = state;
  find("#state").className = `badge ${state.replace(" ", "-")}`;
  trouble = cause;
}

/** Say what has replaced the presentation that is on show, if anything has. */
function changeTo(fresh) {
  if (!shown.live) return fresh.live ? "The channel has started again." : "It has been packaged again.";
  const [last, now] = [shown.tracks[0]?.segments.at(-1), fresh.tracks[0]?.segments ?? []];
  const same = now.find(({ number }) => number === last?.number);
  const carriesOn = same ? !(Math.abs(same.date - last.date) > 0.5) : now[0]?.number > last?.number;
  return last && !carriesOn ? "The channel has started afresh." : "";
}

async function whyStalled(seconds) {
  const health = await fetch(beside("healthz"), { signal: AbortSignal.timeout(3000) }).then((r) => r.json()).catch(() => ({}));
  const causes = { stalled: "its input has stalled", outage: "it cannot store its output", ended: "it has been stopped" };
  return `The channel has had no new segment for ${seconds.toFixed()} s: ${causes[health.status] ?? "its input has stalled, or it has been stopped"}.`;
}

async function refresh() {
  await reloadIfChanged();
  if (shown && !shown.live && (await versionOf(shown)) === shown.version) {
    const wasLost = trouble;
    showState(shown.state);
    if (wasLost && failure) start();
    return;
  }
  const fresh = await readPresentation(), now = performance.now() / 1000;
  const change = shown && changeTo(fresh), newest = (each) => each?.tracks[0]?.segments.at(-1);
  if (!fresh.live) fresh.version = await versionOf(fresh);
  fresh.state = fresh.live ? "live" : shown?.live && !change ? "ended" : SOURCES.file ? "file" : "on demand";
  const advanced = !shown || change || newest(fresh)?.number !== newest(shown)?.number;
  const again = !shown || change || (advanced && fresh.live && (trouble || failure));
  if (advanced) advancedAt = now;
  if (change) forgetFiles(fresh.live);
  if (again && shown) log(`${change || (trouble && "The channel carries on.")} The player starts again.`.trim());
  const longest = Math.max(2, ...(fresh.tracks[0]?.segments.slice(-5) ?? []).map(({ seconds }) => seconds));
  const stalled = fresh.live && now - advancedAt > 3 * longest && (await whyStalled(now - advancedAt));
  shown = fresh;
  // After trouble, a channel is live again only with a new segment.
  if (stalled) showState("stalled", stalled);
  else if (advanced || !fresh.live || !trouble) showState(fresh.state);
  if (again) start();
}

function showLoss(error) {
  if (error.status === undefined && /fetch|network|load failed|timed out/i.test(error.message)) {
    showState("offline", "The server does not answer.");
  } else if (error.status === 403) showState("refused", `${error.message} Its token may have expired.`);
  else showState("waiting", shown ? error.message : "");
  if (!shown) notify(trouble || "There is no presentation here yet. Still looking.", trouble ? "" : error.message);
}

/** Say which tracks this browser cannot decode. An MP4 file names only their sample entries. */
function undecodable() {
  const lacks = ({ kind, codec }) => {
    if (kind === "text" || !codec) return false;
    if (SOURCES.file) return kind === "video" ? video.error?.code === 4 || (video.readyState && !video.videoWidth) : !video.canPlayType(`audio/mp4; codecs="${codec}"`) && codec !== "mp4a";
    const type = `${kind}/mp4; codecs="${codec}"`;
    return !(window.MediaSource?.isTypeSupported(type) ?? video.canPlayType(type));
  };
  return shown.tracks.filter(lacks).map(({ id, codec }) => {
    const name = CODECS[codec.slice(0, 4)];
    return `This browser cannot decode ${id}, which is ${name ? `${name} (${codec})` : codec}.`;
  });
}

function showProblems() {
  const missing = [...faults.values()], list = find("#problems");
  const typed = kept(`keys ${location.pathname}`).toLowerCase().replaceAll("-", "");
  const lacking = [...shown.kids].filter((kid) => typed.includes(":") && !typed.includes(kid));
  const texts = trouble ? [trouble] : [
    ...missing.slice(0, 3),
    missing.length > 3 && `So are ${missing.length - 3} more files.`,
    ...undecodable(),
    player && lacking.length && (video.waitsForKey || failure) && `No key was given for ${lacking.slice(0, 3).join(", ")}.`,
    failure,
    video.error && shown.kids.size && !lacking.length && !missing.length && "Is the key right? A wrong one gives noise to the decoder.",
  ].filter(Boolean);
  if (texts.join("") !== list.textContent) list.replaceChildren(...texts.map((text) => element("li", text)));
}

function trackRow(track, index) {
  const known = measured(track), total = (of) => known.reduce((sum, each) => sum + of(each), 0);
  const average = (8 * total(sizeOf)) / total(({ seconds }) => seconds);
  const largest = known.reduce((most, segment) => Math.max(most, bitrate(segment)), 0);
  const rates = [average, largest].map((bits) => (known.length ? spellRate(bits) : "–"));
  const { id, codec, format, language, name = "", segments } = track, row = element("tr");
  [id, codec, format, language, name, SOURCES.file ? "" : segments.length, ...rates].forEach((text, n) => {
    row.appendChild(element("td", text)).dataset.name = find("thead tr").cells[n].textContent.trim();
  });
  row.cells[0].prepend(element("i"));
  if (track.kind !== "text") row.cells[0].firstChild.style.background = colour(index);
  return row;
}

function showTracks(cues) {
  const { tracks, live } = shown, length = ({ segments }) => segments.reduce((sum, s) => sum + s.seconds, 0);
  const partly = !measuring && tracks.some((track) => measured(track).length < track.segments.length);
  find("#length-name").textContent = live ? "Window" : "Duration";
  find("#length").textContent = spellTime(Math.max(0, ...tracks.map(length)));
  find("#latency").parentElement.hidden = !live;
  find("#sampled").textContent = partly && !live ? "(not every segment is measured)" : "";
  find("tbody").replaceChildren(...tracks.map(trackRow));
  timeline = drawTimeline(find("#plot"), shown, cues);
}

/** Return the playhead on the timeline's scale. */
const position = (latency) => (timeline.dated ? Date.now() / 1000 - latency : video.currentTime);

function show() {
  if (!shown) return;
  const latency = player?.latency() ?? NaN, { videoWidth, videoHeight } = video;
  const cues = [...shown.cues, ...marks, ...playerCues(Date.now() / 1000 - latency)];
  const state = [advancedAt, shown.state, sizes.size >> (measuring * 5), measuring, cues.length, marks.at(-1)?.date, innerWidth].join();
  if (state !== drawn) showTracks(cues);
  drawn = state;
  find("#picture").textContent = player && videoWidth ? `${videoWidth}×${videoHeight}` : "–";
  find("#buffered").textContent = player ? `${secondsAhead().toFixed(1)} s` : "–";
  find("#latency").textContent = latency ? `${latency.toFixed(1)} s` : "–";
  find("#stalls").textContent = player ? stalls : "–";
  timeline?.move(position(latency));
  showChoices();
  showProblems();
}

async function follow() {
  for (;; await pause(shown?.live || trouble ? 1 : 2)) {
    await refresh().catch(showLoss);
    if (shown && !trouble && !measuring) {
      measuring = true;
      measure(shown).finally(() => (measuring = false));
    }
  }
}

const pointed = ({ clientX }) => timeline.timeAt(clientX - find("#plot").getBoundingClientRect().left);
find("#plot").onpointermove = find("#plot").onpointerdown = (event) => {
  if (timeline) find("#pointed").textContent = timeline.describe(pointed(event));
};
find("#plot").onclick = (event) => {
  const step = timeline && player && pointed(event) - position(player.latency());
  if (step) video.currentTime += step;
};
setInterval(show, 250);
start();
follow();
